#!/usr/bin/env bash
# Runs a command beside a one-node cluster with a real kubelet and containerd: node.sh DIR COMMAND...
# It needs root. A kubelet changes its host's settings, so the whole cluster runs in namespaces of its own,
# with no route out. Every container ends when the command does.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
dir=$(cd "$1" && pwd)
shift

# Prints a line "CONTROLLERS PATH" for each cgroup hierarchy that is mounted.
hierarchies() {
  local controllers path
  while IFS=: read -r _ controllers path; do
    if [[ -z $controllers ]]; then
      [[ ! -e /sys/fs/cgroup/cgroup.controllers ]] || echo ". $path"
    elif [[ -d /sys/fs/cgroup/${controllers#name=} ]]; then
      echo "$controllers $path"
    fi
  done </proc/self/cgroup
}

if [[ -z ${FENCED:-} ]]; then
  bin=$("$here/build.sh")
  # Pods go in cgroups below the caller's own, so they stay under its limits and can be found afterwards.
  groups=()
  while read -r controllers path; do
    parent=/sys/fs/cgroup/${controllers#name=}$path
    groups+=("$parent/gleaner-node.$$")
    mkdir "${groups[-1]}"
    if [[ $controllers == cpuset ]]; then cp "$parent"/cpuset.{cpus,mems} "${groups[-1]}"; fi
  done < <(hierarchies)
  # shellcheck disable=SC2317 # the trap calls it
  clean_up() {
    jobs -p | xargs -r kill -KILL 2>/dev/null || true
    for group in "${groups[@]}"; do
      for _ in {1..50}; do
        if find "$group" -depth -type d -delete 2>/dev/null; then break; fi
        sleep 0.1
      done
    done
  }
  (
    for group in "${groups[@]}"; do echo "$BASHPID" >"$group/cgroup.procs"; done
    FENCED=1 KUBEBUILDER_ASSETS=$bin exec unshare --net --mount --pid --cgroup --uts --fork --kill-child --mount-proc "$0" "$dir" "$@"
  ) &
  fence=$!
  trap clean_up EXIT
  wait "$fence"
  exit
fi

mounted=$(hierarchies)
umount --recursive --lazy /sys/fs/cgroup
if [[ $mounted == ". "* ]]; then
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
else
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while read -r controllers _; do
    mkdir "/sys/fs/cgroup/${controllers#name=}"
    mount -t cgroup -o "${controllers/name=/none,name=}" cgroup "/sys/fs/cgroup/${controllers#name=}"
  done <<<"$mounted"
fi
for scratch in /run /var/lib /var/log /opt; do mount -t tmpfs tmpfs "$scratch"; done
mount --make-rshared /
# The kubelet would change these settings for the whole machine. It leaves them alone if they already have the values
# that it wants, so each one is covered with a file that holds that value.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  [[ -e /proc/sys/${setting%=*} ]] || continue
  value=$(mktemp /run/sysctl.XXXXXX)
  echo "${setting#*=}" >"$value"
  mount --bind "$value" "/proc/sys/${setting%=*}"
done
hostname node

# With the first service address on loopback, pods reach the API server without kube-proxy.
address=10.96.0.1
ip link set lo up
ip address add "$address/32" dev lo
export KUBECONFIG=$dir/cluster/kubeconfig PATH=$KUBEBUILDER_ASSETS:$PATH HOME=$dir
CONTROLLER_MANAGER=no API_ADDRESS=$address:443 "$here/run.sh" "$dir/cluster" >"$dir/cluster.log" 2>&1 &

mkdir -p "$dir/cni"
cat >"$dir/cni/pods.conflist" <<END
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "pods", "isGateway": true,
  "ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "routes": [{"dst": "$address/32"}]}}]}
END
cat >"$dir/containerd.toml" <<END
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
restrict_oom_score_adj = true
disable_hugetlb_controller = true
disable_apparmor = true
cni = {bin_dir = "/usr/lib/cni", conf_dir = "$dir/cni"}
END
cat >"$dir/kubelet.yaml" <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
failCgroupV1: false
failSwapOn: false
cgroupDriver: cgroupfs
cgroupsPerQOS: false
enforceNodeAllocatable: []
makeIPTablesUtilChains: false
resolvConf: ""
volumePluginDir: /var/lib/kubelet/volume-plugins
imageGCHighThresholdPercent: 100
evictionHard: {nodefs.available: "0%", imagefs.available: "0%"}
END
containerd --config "$dir/containerd.toml" >"$dir/containerd.log" 2>&1 &
until [[ -e $KUBECONFIG ]] && ctr version >/dev/null 2>&1; do
  ((SECONDS < 120)) || { tail "$dir"/*.log >&2; exit 1; }
  sleep 0.2
done
for archive in "$dir"/*.tar; do ctr --namespace k8s.io images import "$archive" >/dev/null; done

alone=(--kubeconfig "$KUBECONFIG" --secure-port 0 --leader-elect=false)
kube-controller-manager "${alone[@]}" --flex-volume-plugin-dir /var/lib/kubelet/volume-plugins --root-ca-file "$dir/cluster/certs/apiserver.crt" >"$dir/manager.log" 2>&1 &
kube-scheduler "${alone[@]}" >"$dir/scheduler.log" 2>&1 &
kubelet --config "$dir/kubelet.yaml" --kubeconfig "$KUBECONFIG" --node-ip "$address" >"$dir/kubelet.log" 2>&1 &
kubectl wait --for create --for condition=Ready node/node --timeout 120s >/dev/null || { tail "$dir/kubelet.log" >&2; exit 1; }
"$@"
