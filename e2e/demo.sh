#!/usr/bin/env bash
# Demonstrates Gleaner with a real API server and Prometheus, on four nodes with uneven garbage. One has a busy disk.
set -euo pipefail
cd "$(dirname "$0")/.."

nodes=(node-a node-b node-c node-d)
declare -A garbage_mib=([node-a]=8 [node-b]=32 [node-c]=16 [node-d]=48)
busy='node-d'

dir=$(mktemp -d "$PWD/target/demo.XXXXXX")
pids=() mounts=() shm=
export KUBECONFIG=$dir/cluster/kubeconfig
export PATH=${CARGO_TARGET_DIR:-$PWD/target}/debug:$dir/cluster/bin:$PATH:/usr/sbin:/sbin

clean_up() {
  local status=$?
  trap - EXIT
  ((status == 0)) || tail -n 5 "$dir"/*.log >&2 || true
  echo
  echo "== Cleaning up"
  kill "${pids[@]}" 2>/dev/null || true
  wait
  e2e/cluster/ctl.sh down "$dir/cluster"
  for mount in "${mounts[@]}"; do umount "$mount"; done
  rm -rf "$dir" ${shm:+"$shm"}
  exit "$status"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

step() { printf '\n== %s\n' "$*"; }
show() { echo "\$ $*"; "$@"; }
start() {
  local name=$1
  shift
  "$@" >"$dir/$name.log" 2>&1 &
  pids+=($!)
}
wait_for() {
  local what=$1 deadline=$((SECONDS + 120))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { echo "Gave up waiting for $what." >&2; exit 1; }
    sleep 0.3
  done
}
# Prints the address that a program listens on. Each program picks a free port and logs it.
address_of() {
  wait_for "$1 to listen" grep -qE 'address"?[=:]"?127\.0\.0\.1:[1-9]' "$dir/$1.log"
  grep -oE 'address"?[=:]"?127\.0\.0\.1:[1-9][0-9]*' "$dir/$1.log" | grep -oE '127.*' | tail -n 1
}
policy_says() { [[ $(kubectl get gcpol demo -o "jsonpath=$1") == "$2" ]]; }
sizes() {
  for node in "${nodes[@]}"; do
    printf '%s  %3d MiB\n' "$node" "$(du -sm "${root[$node]}/var/cache/builds" | cut -f1)"
  done
}

# The busy node needs a disk of its own. As root, every node gets one.
# Without root, the busy node uses the machine's real disk, and the other nodes use memory.
declare -A root
give_disk() {
  root[$1]=$dir/$1
  mkdir "$dir/$1"
  if ((EUID == 0)) && truncate -s 256M "$dir/$1.img" && mkfs.ext4 -q "$dir/$1.img" && mount -o loop "$dir/$1.img" "$dir/$1"; then
    mounts+=("$dir/$1")
  elif [[ $1 != "$busy" ]]; then
    shm=${shm:-$(mktemp -d /dev/shm/gleaner-demo.XXXXXX)}
    root[$1]=$shm/$1
  fi
}

step "Starting etcd and kube-apiserver"
e2e/cluster/ctl.sh up "$dir/cluster" >/dev/null
show kubectl apply -f crds/
kubectl wait --for condition=Established -f crds/ >/dev/null
kubectl create namespace gleaner >/dev/null

step "Starting four nodes, each with a cache, an agent and node_exporter"
cat >"$dir/prometheus.yml" <<END
global: {scrape_interval: 2s}
scrape_configs:
  - job_name: nodes
    static_configs:
END
for node in "${nodes[@]}"; do
  give_disk "$node"
  cache=${root[$node]}/var/cache/builds
  mkdir -p "$cache"
  head -c "${garbage_mib[$node]}M" /dev/zero | split -b 64K - "$cache/stale-"
  touch -d '30 days ago' "$cache"/stale-*
  head -c 1M /dev/zero | split -b 64K - "$cache/fresh-"
  kubectl create -f - >/dev/null <<END
{"apiVersion": "v1", "kind": "Node", "metadata": {"name": "$node", "labels": {"pool": "demo"}},
 "status": {"conditions": [{"type": "Ready", "status": "True"}]}}
END
done
sync -f "$dir"
for node in "${nodes[@]}"; do
  start "$node" gleaner-agent run --node-name "$node" --namespace gleaner --host-root "${root[$node]}" \
    --allow-path /var/cache --listen 127.0.0.1:0 --survey-interval 2s
  start "$node-exporter" prometheus-node-exporter --web.listen-address 127.0.0.1:0 --collector.disable-defaults \
    --collector.diskstats --collector.diskstats.device-exclude '^$' --collector.pressure
  echo "      - {targets: ['$(address_of "$node")', '$(address_of "$node-exporter")'], labels: {node: $node}}" >>"$dir/prometheus.yml"
done
sizes

step "Keeping $busy's disk busy with fio, and starting Prometheus and the controller"
start fio fio --name busy --thread --filename "${root[$busy]}/busy" --size 32M --rw randread --direct 1 \
  --ioengine libaio --iodepth 256 --time_based --runtime 300
fio=$!
start prometheus prometheus --config.file "$dir/prometheus.yml" --storage.tsdb.path "$dir/tsdb" --web.listen-address 127.0.0.1:0
start controller gleaner controller --namespace gleaner --prometheus-url "http://$(address_of prometheus)"

step "Applying the examples. The demo policy only observes at first"
show kubectl apply -f examples/
all_scored() { [[ $(kubectl get gcpol demo -o 'jsonpath={.status.ranking[*].pressurePercent}' | wc -w) == "${#nodes[@]}" ]]; }
wait_for "every node to be scored" all_scored
wait_for "$busy to be seen hot" policy_says "{.status.ranking[?(@.pressurePercent>=80)].node}" "$busy"
scoreboard_is_in() { [[ $(gleaner status demo | grep -c '%') == "${#nodes[@]}" ]]; }
wait_for "the scoreboard" scoreboard_is_in
show kubectl get gcpolicies
echo
show gleaner status demo

step "Switching to Targeted. There is one token, so the Lease goes from node to node, richest first"
echo '$ kubectl get leases --watch'
kubectl get leases -n gleaner -l gleaner.dev/grant --watch --output-watch-events >"$dir/leases" 2>/dev/null &
pids+=($!)
kubectl patch gcpolicy demo --type merge -p '{"spec": {"scheduling": {"mode": "Targeted"}}}' >/dev/null
wait_for "the cool nodes to finish" policy_says '{.status.skipped}' '{"Hot":1,"NothingToReclaim":3}'
cat "$dir/leases"
echo
sizes

step "$busy has the most garbage, and has had no token"
is_explained() { gleaner explain "$busy" | grep -q ': Hot:'; }
wait_for "the scoreboard" is_explained
show gleaner explain "$busy"

step "Stopping fio. Once Prometheus shows $busy cool, it gets its turn"
kill "$fio"
wait_for "$busy to finish" policy_says '{.status.skipped}' '{"NothingToReclaim":4}'
show kubectl get shards
echo
sizes
