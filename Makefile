GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
CONTROLLER_GEN := go run sigs.k8s.io/controller-tools/cmd/controller-gen@v0.23.0 object crd paths=./api/v1alpha1

# Each word is an argument for hack/install-deps.sh: a program, its Debian package and its Fedora package.
SDK_TOOLS := python3:python3-venv:python3 npm:npm:nodejs-npm openssl:openssl:openssl
# This script narrows a tier to the tests that TESTS names, if TESTS is set.
SELECT := hack/select-tests.sh
# `make lint` runs vet. Running it for each tier too would analyse every dependency again.
GO_TEST := $(SELECT) go test -vet=off -count=1
TIERS := test-sdk test-console test-dist test-race test-debian13 test-docker test-cluster test-kvm
PYTHON_LINT := .cache/lint/bin

export CGO_ENABLED := 0
# With the same flags everywhere, the programs, the tests and the linter share compiled packages.
export GOFLAGS := $(shell go env GOFLAGS) -trimpath

.PHONY: build images generate deps demo test test-all $(TIERS) soak fuzz dist bench bench-cluster lint lint-go lint-others clean
# Test tiers that ran in parallel would starve each other's VMs of CPU.
.NOTPARALLEL:

build: ## Build the programs into bin/
	go build -o bin/ ./cmd/...

images: deps ## Build the container images into bin/images, with no container engine
	go run ./hack/images

dist: ## Build the packages into dist/
	@hack/install-deps.sh $(SDK_TOOLS) dpkg-deb:dpkg:dpkg
	hack/dist.sh

generate: ## Rewrite every generated file. deploy/mitos.yaml needs helm
	go run ./hack/rpcstubs
	$(CONTROLLER_GEN) output:crd:dir=deploy/crds
	go run ./hack/sdktypes
	hack/generate-deploy.sh

deps: ## Install the system packages that are missing
	@hack/install-deps.sh

demo: deps ## Fork a live Python sandbox. It builds only the daemon, the agent and the CLI
	go build -o bin/ ./cmd/forkd ./cmd/mitos-agent ./cmd/mitos ./examples/demo
	@bin/demo

test: deps ## Run the tests, on real VMs
	@hack/install-deps.sh node:nodejs:nodejs git:git:git pip3:python3-pip:python3-pip
	$(GO_TEST) -timeout=30m -parallel=3 ./...

test-all: test $(TIERS) ## Run all the tests of every tier, as root

test-sdk: deps ## Test the SDKs, the MCP server and the manual's examples, as installed
	@hack/install-deps.sh $(SDK_TOOLS) ip:iproute2:iproute curl:curl:curl jq:jq:jq
	$(GO_TEST) -tags sdk -timeout=40m -parallel=2 ./test/sdk

test-kvm: deps ## Run the tests on KVM, in an emulated host if need be
	@hack/install-deps.sh cryptsetup:cryptsetup-bin:cryptsetup git:git:git
	$(SELECT) hack/test-kvm.sh

test-docker: deps ## Test Docker and Compose in the dev pack. VMM=firecracker runs them on KVM, in an emulated host if need be
	$(GO_TEST) -tags docker -timeout=3h -parallel=$(if $(VMM),1,2) -v \
		$(if $(VMM),-exec 'go run mitos.run/mitos/test/kvmhost -docker -memory 12 env MITOS_VMM=$(VMM)') ./test/e2e -test.run='^TestDocker'

test-debian13: deps ## Run the driver suite and the demo inside a Debian 13 root, as root
	$(SELECT) hack/test-debian13.sh

test-cluster: deps ## Run the tests on an isolated Kubernetes cluster, as root
	@hack/install-deps.sh $(SDK_TOOLS) git:git:git
	$(GO_TEST) -tags cluster -timeout=60m -v ./test/cluster

test-console: deps ## Test the web console in Chromium, on real VMs
	@hack/install-deps.sh chromium:chromium:chromium node:nodejs:nodejs npm:npm:nodejs-npm
	$(GO_TEST) -tags console -timeout=20m ./test/console

test-dist: deps ## Fork a sandbox from each package, as root
	@hack/install-deps.sh $(SDK_TOOLS) git:git:git curl:curl:curl systemd-analyze:systemd:systemd
	$(GO_TEST) -tags dist -timeout=20m -parallel=3 ./test/dist

test-race: deps ## Run the concurrent packages' tests and a short soak with the race detector, as root
	@hack/install-deps.sh gcc:gcc:gcc
	$(SELECT) hack/test-race.sh

soak: deps ## Run 2,000 operations among faults, as root. SEED repeats a run. VMM=firecracker runs 200 on KVM, in an emulated host if need be
	$(GO_TEST) -tags soak -timeout=4h -v $(if $(VMM),-exec 'go run mitos.run/mitos/test/kvmhost env MITOS_VMM=$(VMM)') ./test/soak \
		-seed $(or $(SEED),0) -operations $(or $(OPERATIONS),$(if $(VMM),200,2000))

fuzz: ## Fuzz each parser for FUZZTIME
	hack/fuzz.sh

bench: deps build ## Measure speed, as ratios within one run
	go run ./bench -json bin/bench.json -chart bin/bench.svg

bench-cluster: deps ## Measure speed on an isolated Kubernetes cluster, as root
	go run ./bench -cluster claim
	go run ./bench -cluster scale

lint: lint-go lint-others ## Run all the linters

# CI runs lint-go while the tests run. So it must install no system package, and write nothing that the tests read.
lint-go: ## Run the linters for Go, and check that generated files are up to date
	go run ./hack/rpcstubs -check
	go run ./hack/sdktypes -check
	go run $(GOLANGCI_LINT) run --build-tags sdk,kvm,cluster,console,dist,soak,docker
	go mod tidy -diff
	cd test/tools && go run $(GOLANGCI_LINT) run && go mod tidy -diff
	rm -rf .cache/generated && $(CONTROLLER_GEN) output:crd:dir=.cache/generated/crds output:object:dir=.cache/generated
	diff -r .cache/generated/crds deploy/crds && diff .cache/generated/zz_generated.deepcopy.go api/v1alpha1

lint-others: ## Run the linters for shell, Python and TypeScript
	@hack/install-deps.sh shellcheck:shellcheck:ShellCheck $(SDK_TOOLS)
	shellcheck .ci/run deploy/package/deb/p* $$(find deploy examples hack internal test -name node_modules -prune -o -name '*.sh' -print)
	python3 -m venv .cache/lint && MITOS_WHEEL_PROGRAMS=none $(PYTHON_LINT)/pip install -q './sdk/python[lint]'
	$(PYTHON_LINT)/ruff check --no-cache
	$(PYTHON_LINT)/ruff format --no-cache --check
	$(PYTHON_LINT)/mypy --config-file sdk/python/pyproject.toml --cache-dir .cache/mypy sdk/python/src examples/*.py examples/compose/web/app.py
	$(PYTHON_LINT)/mypy --strict --ignore-missing-imports --cache-dir .cache/mypy internal/guest/interpreter/drivers
	cd sdk/typescript && npm ci --no-audit --no-fund && npm run lint && npm run lint:others

clean:
	rm -rf bin dist
