#!/usr/bin/env bash
# Installs the chart on a real node, uses it, upgrades it and uninstalls it: install.sh IMAGE_ARCHIVE
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ -z ${FENCED:-} ]]; then
  dir=$(mktemp -d -t gleaner-install.XXXXXX)
  trap 'rm -rf "$dir"' EXIT
  cp "$1" "$dir/gleaner.tar"
  # The node cannot pull images, so even the pause image, which holds a pod's namespaces open, is built here.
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

# Create a cache that is private to another user, on a disk of its own.
ssd=/var/lib/ssd cache=/var/lib/ssd/cache
truncate -s 512M "$dir/ssd.img" && mkfs.ext4 -q "$dir/ssd.img"
mkdir "$ssd" && mount -o loop,nodiscard "$dir/ssd.img" "$ssd"
install -d -o 1234 -m 0700 "$cache"
write expired 200M 30
write recent 1M 1
write open 1M 30
exec 9<"$cache/open"
! image_is_small || fail "the disk's image should start large"

# Serve a retain listing on the node's own address. It lists only one of the pieces.
mkdir "$dir/www" "$ssd/pieces"
touch "$ssd/pieces/live" "$ssd/pieces/orphan-"{1..9}
node_ip=$(kubectl get node node -o 'jsonpath={.status.addresses[0].address}')
python3 -m http.server --bind "$node_ip" --directory "$dir/www" 8000 >/dev/null 2>&1 &

kubectl create namespace gleaner
kubectl create secret generic -n gleaner tokens --from-literal token=secret
chart=(gleaner charts/gleaner -n gleaner --wait --timeout 3m --set image.pullPolicy=Never --set dashboard.enabled=true
  --set networkPolicy.enabled=true --set-json "agent.paths=[{\"path\": \"$ssd\", \"trim\": true}]"
  --set store.secretName=tokens --set 'store.ports={8080}' --set retain.secretName=tokens --set retain.workers.enabled=true
  --set-json "retain.sources=[{\"name\": \"catalog\", \"url\": \"http://$node_ip:8000/live.csv\"}]")
helm install "${chart[@]}" || fail "helm install"
kubectl scale -n gleaner deployment/gleaner-retain-worker --replicas 2
printf 'node,live\ncount,1\n' >"$dir/www/live.csv"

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
    - {name: store, path: $ssd/store, store: {}, eviction: {maxSize: 32Mi}, $never_hot}
    - name: pieces
      path: $ssd/pieces
      directory: {}
      retain: {source: catalog, skewMargin: 0s, maxRemovePercent: 100, falsePositivePercent: 1}
      eviction: {minAge: 0s}
      $never_hot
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
is_swept() { compgen -G "$ssd/pieces/.gleaner-retain/trash-v1/*/orphan-*"; }
eventually is_swept
[[ -e $ssd/pieces/live ]] || fail "retain removed a live file"
store=http://$(kubectl get shards -l gleaner.dev/shard=store -o 'jsonpath={..status.store.address}')
request() { curl --silent --show-error --fail --noproxy '*' "$@"; }
refused 401 request -X PUT -d value "$store/key"
request -X PUT -d value -H 'Authorization: Bearer secret' "$store/key" || fail "the store must take the Secret's token"
has_event() { kubectl get events -A | grep -q Reclaimed; }
eventually has_event
! kubectl logs -n gleaner -l app.kubernetes.io/name=gleaner --all-containers --tail -1 | grep -i forbidden || fail "the chart's RBAC lacks something"

# The controller meets Pod Security's restricted level. The agent cannot, because it mounts host paths.
warnings=$(kubectl label --dry-run=server namespace gleaner pod-security.kubernetes.io/enforce=restricted 2>&1)
[[ $warnings == *gleaner-agent* && $warnings != *gleaner-controller* && $warnings != *retain-worker* ]] || fail "Pod Security: $warnings"

# Check what the running agent's service account can and cannot do, using its own bearer token.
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

# Remove a column from the CRD, as if the last release had lacked it. The upgrade must put it back.
kubectl patch crd gcpolicies.gleaner.dev --field-manager helm --type json -p '[{"op": "remove", "path": "/spec/versions/0/additionalPrinterColumns/0"}]'
helm upgrade "${chart[@]}" --force-conflicts --set agent.logLevel=debug --set controller.leaseDuration=20s >/dev/null || fail "helm upgrade"
[[ $(generations) != "$before" && $(kubectl get gcpolicies) == *MODE* ]] || fail "the upgrade did not reach the pods and the CRDs"
store=http://$(kubectl get pods -n gleaner -l app.kubernetes.io/component=agent -o 'jsonpath={..status.podIP}'):8080
eventually request "$store/key"
[[ $(kubectl get -n gleaner deployment/gleaner-retain-worker -o 'jsonpath={.spec.replicas}') == 2 ]] || fail "the upgrade undid kubectl scale"
write later 1M 30
eventually test ! -e "$cache/later"

helm uninstall gleaner -n gleaner --wait || fail "helm uninstall"
no_pods() { [[ -z $(kubectl get pods -n gleaner -o name) ]]; }
eventually no_pods
kubectl get gcpolicy/p || fail "uninstalling must keep the CRDs and the policies"
[[ $(cd "$cache" && echo *) == "open recent" ]] || fail "the cache should hold open and recent, and holds: $(ls "$cache")"
echo "The chart installed, worked, upgraded and uninstalled."
