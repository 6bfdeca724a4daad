GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
CONTROLLER_GEN := go run sigs.k8s.io/controller-tools/cmd/controller-gen@v0.23.0 object crd paths=./api/v1alpha1

SDK_TOOLS := python3:python3-venv:python3 npm:npm:nodejs-npm openssl:openssl:openssl
SOAK := go test -tags soak -count=1 -timeout=2h -v ./test/soak
PYTHON_LINT := .cache/lint/bin

export CGO_ENABLED := 0
# The programs, the tests and the linter then share what is compiled.
export GOFLAGS := $(shell go env GOFLAGS) -trimpath

.PHONY: build images generate deps demo test test-sdk test-kvm test-cluster test-console test-dist test-race soak fuzz dist bench bench-cluster lint clean

build: ## Build the programs into bin/
	go build -o bin/ ./cmd/...

images: deps ## Build the container images into bin/images, with no container engine
	go run ./hack/images

dist: ## Build the packages into dist/
	@hack/install-deps.sh $(SDK_TOOLS) dpkg-deb:dpkg:dpkg
	hack/dist.sh

generate: ## Derive the CRDs from api/v1alpha1, and deploy/mitos.yaml from the chart, which needs helm
	$(CONTROLLER_GEN) output:crd:dir=deploy/crds
	hack/generate-deploy.sh

deps: ## Install the system packages that are missing
	@hack/install-deps.sh

demo: deps ## Fork a live Python sandbox. It builds only the daemon, the agent and the CLI
	go build -o bin/ ./cmd/forkd ./cmd/mitos-agent ./cmd/mitos ./examples/demo
	@bin/demo

test: deps ## Run the tests, on real VMs
	@hack/install-deps.sh node:nodejs:nodejs git:git:git
	go test -count=1 -timeout=30m -parallel=3 ./...

test-sdk: deps ## Test the SDKs, the MCP server and the manual's examples, as installed
	@hack/install-deps.sh $(SDK_TOOLS) ip:iproute2:iproute curl:curl:curl jq:jq:jq
	go test -tags sdk -count=1 -timeout=40m -parallel=2 ./test/sdk

test-kvm: deps ## Run the tests on KVM, in an emulated host if need be
	@hack/install-deps.sh cryptsetup:cryptsetup-bin:cryptsetup git:git:git
	hack/test-kvm.sh

test-cluster: deps ## Run the tests on a sealed Kubernetes cluster, as root
	@hack/install-deps.sh $(SDK_TOOLS) git:git:git
	go test -tags cluster -count=1 -timeout=60m -v ./test/cluster

test-console: deps ## Test the web console in Chromium, on real VMs
	@hack/install-deps.sh chromium:chromium:chromium node:nodejs:nodejs npm:npm:nodejs-npm
	go test -tags console -count=1 -timeout=20m ./test/console

test-dist: deps ## Fork a sandbox from each package, as root
	@hack/install-deps.sh $(SDK_TOOLS) git:git:git curl:curl:curl systemd-analyze:systemd:systemd
	go test -tags dist -count=1 -timeout=20m -parallel=3 ./test/dist

test-race: deps ## Run the concurrent packages' tests and a short soak with the race detector, as root
	@hack/install-deps.sh gcc:gcc:gcc
	CGO_ENABLED=1 go test -race -count=1 -skip ^Fuzz $(addprefix ./internal/,egress guest/... kube/rpc store transfer)
	CGO_ENABLED=1 go build -race -o .cache/race/ ./cmd/forkd
	$(SOAK) -operations 150 -seed 1 -forkd $(CURDIR)/.cache/race/forkd

soak: deps ## Run 2,000 operations among faults, as root. SEED repeats a run's
	$(SOAK) -seed $(or $(SEED),0)

fuzz: ## Fuzz each parser for FUZZTIME
	hack/fuzz.sh

bench: deps build ## Measure speed, as ratios within one run
	go run ./bench -json bin/bench.json -chart bin/bench.svg

bench-cluster: deps ## The same for a sealed Kubernetes cluster, as root
	go run ./bench -cluster claim
	go run ./bench -cluster scale

lint: ## Run the linters
	@hack/install-deps.sh shellcheck:shellcheck:ShellCheck $(SDK_TOOLS)
	go run $(GOLANGCI_LINT) run --build-tags sdk,kvm,cluster,console,dist,soak
	shellcheck .ci/run deploy/package/deb/p* $$(find deploy hack internal test -name node_modules -prune -o -name '*.sh' -print)
	go mod tidy -diff
	rm -rf .cache/generated && $(CONTROLLER_GEN) output:crd:dir=.cache/generated/crds output:object:dir=.cache/generated
	diff -r .cache/generated/crds deploy/crds && diff .cache/generated/zz_generated.deepcopy.go api/v1alpha1
	python3 -m venv .cache/lint && MITOS_WHEEL_PROGRAMS=none $(PYTHON_LINT)/pip install -q './sdk/python[lint]'
	$(PYTHON_LINT)/ruff check --no-cache
	$(PYTHON_LINT)/ruff format --no-cache --check
	$(PYTHON_LINT)/mypy --config-file sdk/python/pyproject.toml --cache-dir .cache/mypy sdk/python/src examples/*.py
	$(PYTHON_LINT)/mypy --strict --ignore-missing-imports --cache-dir .cache/mypy internal/interpreter/drivers
	cd sdk/typescript && npm ci --no-audit --no-fund && npm run lint && npm run lint:others

clean:
	rm -rf bin dist
