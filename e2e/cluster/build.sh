#!/usr/bin/env bash
# Builds etcd, Kubernetes and Helm from source, once, and prints
# the folder that holds them. The result is kept outside the checkout, keyed by
# its sources. `build.sh vet` runs go vet with the same flags, to share the cache.
set -euo pipefail
cd "$(dirname "$0")"

command -v go >/dev/null || {
  echo "The test cluster is built with Go 1.26 or later, and go is not on PATH. Install it from https://go.dev/dl." >&2
  exit 1
}

# Turning off inlining and debug information saves a quarter of the build time, at the price of a slower server.
export CGO_ENABLED=0 GOGC=400
flags=(-buildvcs=false -gcflags=all="-l -dwarf=false")
if [[ ${1:-} == vet ]]; then
  exec go vet "${flags[@]}" ./...
fi

key=$(cat ./*.go go.mod go.sum | cksum | cut -d' ' -f1)
bin=${XDG_CACHE_HOME:-$HOME/.cache}/gleaner/cluster-$key
if [[ ! -e $bin/kubectl ]]; then
  version=$(go list -m -f '{{.Version}}' k8s.io/kubernetes)
  IFS=. read -r major minor _ <<<"${version#v}"
  stamp=k8s.io/component-base/version
  echo "Building Kubernetes $version and etcd from source. This happens once, and takes about 10 minutes on two cores." >&2
  mkdir -p "$(dirname "$bin")"
  staging=$(mktemp -d "$bin.XXXXXX")
  trap 'rm -rf "$staging"' EXIT
  total=$(go list -deps . | wc -l)
  go build -v "${flags[@]}" -o "$staging/kubebox" \
    -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=$major -X $stamp.gitMinor=$minor" . 2>&1 |
    {
      built=0
      while IFS= read -r line; do
        if [[ $line == *" "* ]]; then
          echo "$line" >&2
        elif ((++built % 100 == 0)); then
          echo "  compiled $built of at most $total packages (${SECONDS}s)" >&2
        fi
      done
    }
  for program in $("$staging/kubebox"); do
    ln -s kubebox "$staging/$program"
  done
  chmod 755 "$staging"
  [[ -e $bin ]] || mv "$staging" "$bin"
fi
echo "$bin"
