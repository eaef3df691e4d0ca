#!/usr/bin/env bash
# Installs the chart on a real node, uses it, upgrades it and uninstalls it: install.sh IMAGE_ARCHIVE
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ -z ${FENCED:-} ]]; then
  dir=$(mktemp -d -t gleaner-install.XXXXXX)
  trap 'rm -rf "$dir"' EXIT
  cp "$1" "$dir/gleaner.tar"
  # No image can be pulled in there, not even the one that holds a pod's namespaces open.
  mkdir "$dir/pause"
  echo 'int pause(void); int main(void) { for (;;) pause(); }' | cc -static -x c -o "$dir/pause/pause" -
  printf 'FROM scratch\nCOPY pause /\nENTRYPOINT ["/pause"]\n' >"$dir/pause/Dockerfile"
  e2e/image.sh "$dir/pause/Dockerfile" "$dir/pause" localhost/pause:1 "$dir/pause.tar"
  e2e/cluster/node.sh "$dir" "$PWD/e2e/install.sh" "$dir"
  exit
fi

dir=$1
fail() {
  echo "FAILED: $*" >&2
  kubectl get pods,gleaner -A >&2
  kubectl get events -A | tail -n 15 >&2
  kubectl logs -n gleaner -l app.kubernetes.io/name=gleaner --all-containers --prefix >&2
  exit 1
}
eventually() {
  local deadline=$((SECONDS + 120))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || fail "never came true: $*"
    sleep 0.5
  done
  echo "ok: $*"
}
refused() {
  local words=$1 said
  shift
  if said=$("$@" 2>&1) || [[ $said != *"$words"* ]]; then fail "not refused with '$words': $*: $said"; fi
  echo "ok: refused: $*"
}
image_is_small() { (($(du -m "$dir/ssd.img" | cut -f1) < 40)); }
write() { head -c "$2" /dev/zero >"$cache/$1" && touch -d "$3 days ago" "$cache/$1" && chown 1234 "$cache/$1" && sync -f "$cache"; }

# Another user's private cache, on a disk of its own.
ssd=/var/lib/ssd cache=/var/lib/ssd/cache
truncate -s 512M "$dir/ssd.img" && mkfs.ext4 -q "$dir/ssd.img"
mkdir "$ssd" && mount -o loop,nodiscard "$dir/ssd.img" "$ssd"
install -d -o 1234 -m 0700 "$cache"
write expired 200M 30
write recent 1M 1
write open 1M 30
exec 9<"$cache/open"
! image_is_small || fail "the disk's image should start large"

kubectl create namespace gleaner
chart=(gleaner charts/gleaner -n gleaner --wait --timeout 3m --set image.pullPolicy=Never --set dashboard.enabled=true
  --set networkPolicy.enabled=true --set-json "agent.paths=[{\"path\": \"$ssd\", \"trim\": true}]")
helm install "${chart[@]}" || fail "helm install"

never_hot='hotWhen: {latencyMilliseconds: 0, queueDepth: 0, stallPercent: 0}'
kubectl apply -f - <<END
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata: {name: p}
spec:
  nodeSelector: {}
  shards:
    - {name: files, path: $cache, mountPoint: $ssd, directory: {}, eviction: {maxAge: 7d, minAge: 0s}, $never_hot}
    - {name: ssd, path: $ssd, trim: {}, $never_hot}
---
apiVersion: gleaner.dev/v1alpha1
kind: CacheShard
metadata: {name: elsewhere}
spec: {nodeName: other, path: /cache, directory: {}}
END
eventually test ! -e "$cache/expired"
eventually image_is_small
eventually kubectl wait --for condition=Ready gcpolicy/p --timeout 1s
eventually kubectl get configmap -n gleaner gleaner-scoreboard-p
has_event() { kubectl get events -A | grep -q Reclaimed; }
eventually has_event
! kubectl logs -n gleaner -l app.kubernetes.io/name=gleaner --all-containers --tail -1 | grep -i forbidden || fail "the chart's RBAC lacks something"

# The controller meets the restricted level. The agent cannot, as it has host paths.
warnings=$(kubectl label --dry-run=server namespace gleaner pod-security.kubernetes.io/enforce=restricted 2>&1)
[[ $warnings == *gleaner-agent* && $warnings != *gleaner-controller* ]] || fail "Pod Security: $warnings"

# What the running agent's own token can and cannot do.
pod=$(kubectl get pods -n gleaner -l app.kubernetes.io/component=agent -o 'jsonpath={.items[0].metadata.uid}')
token=$(<"/var/lib/kubelet/pods/$pod/volumes/kubernetes.io~projected/token/token")
as_agent() { kubectl --token "$token" "$@"; }
own=$(kubectl get shards -l gleaner.dev/shard=files -o name)
status=(--subresource status --type merge -p '{"status": {"usedBytes": 1}}')
as_agent patch "$own" "${status[@]}" --dry-run=server || fail "an agent must be able to write its own status"
refused "its own node's shards only" as_agent patch cacheshard/elsewhere "${status[@]}"
refused 'cannot patch' as_agent patch "$own" --type merge -p '{"spec": {"path": "/etc"}}'
refused 'cannot patch' as_agent patch gcpolicy/p --type merge -p '{"spec": {"suspend": true}}'
refused 'cannot patch' as_agent patch -n gleaner lease/gleaner-controller --type merge -p '{"spec": {"holderIdentity": "me"}}'
refused 'cannot create' as_agent create -n gleaner -f - <<<'{"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": {"name": "grant-node"}}'
refused 'cannot delete' as_agent delete -n gleaner lease/gleaner-controller
refused 'cannot get' as_agent get -n gleaner secret/gleaner-agent

generations() { kubectl get -n gleaner deployments,daemonsets,crds -o 'jsonpath={..metadata.generation}'; }
before=$(generations)
helm upgrade "${chart[@]}" >/dev/null || fail "helm upgrade"
[[ $(generations) == "$before" ]] || fail "applying twice changed something"

# As if the last release's CRD had lacked a column.
kubectl patch crd gcpolicies.gleaner.dev --field-manager helm --type json -p '[{"op": "remove", "path": "/spec/versions/0/additionalPrinterColumns/0"}]'
helm upgrade "${chart[@]}" --force-conflicts --set agent.logLevel=debug --set controller.leaseDuration=20s >/dev/null || fail "helm upgrade"
[[ $(generations) != "$before" && $(kubectl get gcpolicies) == *MODE* ]] || fail "the upgrade did not reach the pods and the CRDs"
write later 1M 30
eventually test ! -e "$cache/later"

helm uninstall gleaner -n gleaner --wait || fail "helm uninstall"
no_pods() { [[ -z $(kubectl get pods -n gleaner -o name) ]]; }
eventually no_pods
kubectl get gcpolicy/p || fail "uninstalling must keep the CRDs and the policies"
[[ $(cd "$cache" && echo *) == "open recent" ]] || fail "the cache should hold open and recent, and holds: $(ls "$cache")"
echo "The chart installed, worked, upgraded and uninstalled."
