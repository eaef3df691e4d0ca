#!/usr/bin/env bash
# Installs what the demo, the tests or the benchmarks need and this machine lacks: deps.sh demo|test|layouts|lint|bench
# After `layouts`, the names of some tools leave out the large downloads that only the others need.
set -euo pipefail

# COMMAND:DEBIAN-PACKAGE
demo=(cc:build-essential openssl:openssl curl:curl fio:fio mkfs.ext4:e2fsprogs
  prometheus:prometheus prometheus-node-exporter:prometheus-node-exporter)
# The owners of the caches that the layouts are tested with.
cache_owners=(ccache:ccache bazel:bazel-bootstrap python3:python3 git:git node:nodejs npm:npm openssl:openssl)
case ${1:-} in
  demo) needs=("${demo[@]}") ;;
  lint) needs=(cc:build-essential shellcheck:shellcheck) ;;
  test) needs=("${demo[@]}" "${cache_owners[@]}" mkfs.xfs:xfsprogs mkfs.btrfs:btrfs-progs pg_ctlcluster:postgresql
    bindfs:bindfs setpriv:util-linux script:bsdutils promtool:prometheus faketime:faketime lua5.1:lua5.1
    buildah:buildah containerd:containerd runc:runc /usr/lib/cni/bridge:containernetworking-plugins ip:iproute2 iptables:iptables) ;;
  layouts) needs=(cc:build-essential "${cache_owners[@]}" faketime:faketime bzip2:bzip2 python3-config:python3-dev java:default-jre-headless) ;;
  bench) needs=("${demo[@]}" systemd-tmpfiles:systemd /usr/bin/time:time faketime:faketime
    nginx:nginx-light wrk:wrk pg_ctlcluster:postgresql setpriv:util-linux) ;;
  *) echo "usage: deps.sh demo|test|layouts|lint|bench" >&2; exit 2 ;;
esac

command -v cargo >/dev/null || { echo "Gleaner is built with Rust 1.95 or later. Install it from https://rustup.rs." >&2; exit 1; }

missing=()
for need in "${needs[@]}"; do
  PATH=$PATH:/usr/sbin:/sbin command -v "${need%:*}" >/dev/null || missing+=("${need#*:}")
done
if ((${#missing[@]})); then
  command -v apt-get >/dev/null || { echo "Install these first (the names are Debian's): ${missing[*]}" >&2; exit 1; }
  echo "Installing ${missing[*]}" >&2
  as_root=()
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
fi

if [[ $1 == lint ]]; then
  # The Makefile runs it from this folder. An unoptimised build is fast enough, and takes half as long.
  tools=${XDG_CACHE_HOME:-$HOME/.cache}/gleaner/cargo-deny
  version=0.22.2
  if [[ $("$tools/bin/cargo-deny" --version 2>/dev/null) != "cargo-deny $version" ]]; then
    echo "Building cargo-deny. This happens once, and takes about three minutes on two cores." >&2
    CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --root "$tools" "cargo-deny@$version"
  fi
  # cargo-deny runs offline, and reads every crate in Cargo.lock.
  cargo fetch --quiet --locked
fi

if [[ $1 == test || $1 == layouts ]]; then
  tools=${XDG_CACHE_HOME:-$HOME/.cache}/gleaner/python-2
  if [[ ! -e $tools/ready ]]; then
    echo "Installing huggingface_hub, sccache and moto" >&2
    python3 -m venv "$tools" || { echo "Install python3-venv first." >&2; exit 1; }
    "$tools/bin/pip" install --quiet --disable-pip-version-check huggingface_hub==2.8.0 sccache==0.16.0 'moto[s3]==5.2.5' flask flask-cors
    touch "$tools/ready"
  fi

  # pip 23.3 changed the format of its cache, so there is one release from each side.
  for version in 23.2.1 26.3.1; do
    pip=${tools%/*}/pip-$version
    if [[ ! -e $pip/ready ]]; then
      echo "Installing pip $version" >&2
      "$tools/bin/pip" install --quiet --disable-pip-version-check --upgrade --target "$pip" "pip==$version"
      touch "$pip/ready"
    fi
  done

  # So did pnpm 11.
  node=${tools%/*}/node-1
  if [[ ! -e $node/ready ]]; then
    echo "Installing npm, pnpm and @actions/tool-cache" >&2
    npm install --prefix "$node" --loglevel error --no-audit --no-fund --no-bin-links --ignore-scripts \
      npm@11.19.1 pnpm-10@npm:pnpm@10.34.10 "pnpm-12@npm:@pnpm/exe.linux-$(node --print process.arch)@12.30.1" \
      @actions/tool-cache@4.0.0 >/dev/null
    touch "$node/ready"
  fi

  uv=${tools%/*}/uv-0.13.8
  if [[ ! -e $uv/ready ]]; then
    echo "Installing uv" >&2
    "$tools/bin/pip" install --quiet --disable-pip-version-check --upgrade --target "$uv" uv==0.13.8
    touch "$uv/ready"
  fi
fi

if [[ $1 == layouts ]]; then
  chosen=" ${*:2} "
  # Succeeds if one of the named tools is to be tested.
  is_chosen() {
    for tool in "$@"; do
      [[ $chosen == "  " || $chosen == *" $tool"[\ :]* ]] && return
    done
    return 1
  }

  # install_python NAME VERSION SIZE
  install_python() {
    local environment=${tools%/*}/$1-$2
    [[ -e $environment/ready ]] && return
    echo "Installing $1, which takes $3" >&2
    "$uv/bin/uv" venv --quiet --clear --python "$tools/bin/python" "$environment"
    "$uv/bin/uv" pip install --quiet --no-cache --compile-bytecode --python "$environment" "$1==$2"
    touch "$environment/ready"
  }
  if is_chosen triton; then install_python triton 3.9.0 "1 GB"; fi
  if is_chosen pytorch; then install_python vllm 0.33.0 "9 GB"; fi

  conda=${tools%/*}/conda-1
  if is_chosen bazel conda gradle maven && [[ ! -e $conda/ready ]]; then
    command -v micromamba >/dev/null || { echo "Install micromamba first. It installs Bazel, conda, Gradle and Maven." >&2; exit 1; }
    echo "Installing Bazel, conda, Gradle and Maven, which take 1 GB" >&2
    micromamba create --quiet --yes --prefix "$conda" --override-channels --channel conda-forge \
      bazel=9.0.0 conda=26.7.3 gradle=9.3.1 maven=3.9.16 openjdk=25
    touch "$conda/ready"
  fi

  # The tests serve Maven its own plugins on loopback. A build of an empty project downloads them.
  plugins=${tools%/*}/maven-plugins-1
  if is_chosen maven && [[ ! -e $plugins/ready ]]; then
    echo "Downloading Maven's plugins" >&2
    mkdir -p "$plugins/project"
    echo '<project><modelVersion>4.0.0</modelVersion><groupId>a</groupId><artifactId>a</artifactId><version>1</version></project>' \
      >"$plugins/project/pom.xml"
    "$conda/bin/mvn" --quiet --batch-mode --file "$plugins/project" -Dmaven.repo.local="$plugins" install >&2
    touch "$plugins/ready"
  fi
fi
