#!/usr/bin/env bash
# Starts or stops a control plane in the background: ctl.sh up|down DIR
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
dir=${2:?usage: ctl.sh up|down DIR}

# Checks the command line too, because the recorded process id may have been reused by another process.
running() {
  [[ -f $dir/pid ]] && pid=$(<"$dir/pid") && grep -qaF cluster/run.sh "/proc/$pid/cmdline" 2>/dev/null
}

down() {
  if running; then
    kill "$pid"
    while running; do sleep 0.1; done
  fi
  if [[ -f $dir/pid ]]; then rm -rf "$dir"; fi
}

up() {
  if ! running; then
    down
    [[ -n ${KUBEBUILDER_ASSETS:-} ]] || "$here/build.sh" >/dev/null
    mkdir -p "$dir"
    setsid "$here/run.sh" "$dir" </dev/null >"$dir/run.log" 2>&1 &
    pid=$!
    echo "$pid" >"$dir/pid"
  fi
  until [[ -f $dir/kubeconfig ]]; do
    kill -0 "$pid" 2>/dev/null || { cat "$dir/run.log" >&2; exit 1; }
    sleep 0.1
  done
  dir=$(cd "$dir" && pwd)
  echo "export KUBECONFIG=$dir/kubeconfig PATH=$dir/bin:\$PATH"
}

case $1 in
  up) up ;;
  down) down ;;
  *) echo "usage: ctl.sh up|down DIR" >&2; exit 2 ;;
esac
