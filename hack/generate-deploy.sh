#!/usr/bin/env bash
# Renders the Helm chart, with its default values, into what `kubectl apply -k deploy/` reads. Needs helm.
set -euo pipefail
export LC_ALL=C
cd "$(dirname "$0")/../deploy"

header='# Written by hack/generate-deploy.sh from deploy/chart and deploy/crds. Do not edit.'
# Render before opening mitos.yaml, so that a failure leaves the file as it was.
rendered=$(helm template mitos chart --namespace default --kube-version 1.34.0)
{
  echo "$header"
  grep -v -e '^# Source: ' -e '^$' <<<"$rendered"
} >mitos.yaml

# The CRDs are listed one by one: a kustomization among them would break `kubectl apply -f deploy/crds/`.
{
  printf '%s\n' "$header" 'apiVersion: kustomize.config.k8s.io/v1beta1' 'kind: Kustomization' 'resources:'
  printf '  - %s\n' crds/*.yaml mitos.yaml
} >kustomization.yaml
