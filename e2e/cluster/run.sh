#!/usr/bin/env bash
# Runs a control plane on loopback until it is stopped, with its state in DIR.
# DIR/kubeconfig appears once it is ready, and DIR/bin holds kubectl.
#
#   KUBEBUILDER_ASSETS   a folder with etcd, kube-apiserver and kubectl, to use instead of building them
#   CONTROLLER_MANAGER   "no" leaves out the garbage collector and the other built-in controllers
#   API_ADDRESS          IP:PORT for the API server, in a network namespace of its own
set -euo pipefail

bin=${KUBEBUILDER_ASSETS:-$("$(dirname "$0")/build.sh")}
for program in etcd kube-apiserver kubectl; do
  [[ -x $bin/$program ]] || { echo "$bin has no $program. Fix or unset KUBEBUILDER_ASSETS." >&2; exit 1; }
done
bin=$(cd "$bin" && pwd)
mkdir -p "${1:?usage: run.sh DIR}"
cd "$1"
dir=$PWD
umask 077
ln -sfn "$bin" bin

stop() {
  trap - EXIT
  rm -f kubeconfig
  # Nothing here needs to be saved, and a graceful stop waits a minute for open watches.
  jobs -p | xargs -r kill -KILL 2>/dev/null || true
  wait 2>/dev/null
}
trap stop EXIT
trap 'exit 0' TERM INT

# Below the ephemeral range, so that no outgoing connection takes the port first.
free_port() {
  local port
  while port=$((20000 + RANDOM % 12000)) && (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do :; done
  echo "$port"
}
etcd=http://127.0.0.1:$(free_port)
peer=http://127.0.0.1:$(free_port)
API_ADDRESS=${API_ADDRESS:-127.0.0.1:$(free_port)}
echo "$etcd" >etcd.url

token=$(openssl rand -hex 16)
echo "$token,admin,admin,system:masters" >tokens.csv
openssl ecparam -name prime256v1 -genkey -noout -out accounts.key
cat >kubeconfig.new <<END
apiVersion: v1
kind: Config
current-context: gleaner-local
clusters: [{name: local, cluster: {server: "https://$API_ADDRESS", certificate-authority: "$dir/certs/apiserver.crt"}}]
users: [{name: admin, user: {token: "$token"}}]
contexts: [{name: gleaner-local, context: {cluster: local, user: admin}}]
END

"$bin/etcd" --data-dir etcd --unsafe-no-fsync --log-level error \
  --listen-client-urls "$etcd" --advertise-client-urls "$etcd" \
  --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" --initial-cluster "default=$peer" >etcd.log 2>&1 &

start_apiserver() {
  "$bin/kube-apiserver" --etcd-servers "$etcd" --cert-dir certs --bind-address "${API_ADDRESS%:*}" --secure-port "${API_ADDRESS#*:}" \
    --advertise-address "${API_ADDRESS%:*}" --endpoint-reconciler-type none --service-cluster-ip-range 10.96.0.0/24 \
    --kubelet-preferred-address-types InternalIP \
    --token-auth-file tokens.csv --authorization-mode Node,RBAC --service-account-issuer https://kubernetes.default.svc \
    --service-account-key-file accounts.key --service-account-signing-key-file accounts.key >>apiserver.log 2>&1 &
  apiserver=$!
  echo "$apiserver" >apiserver.pid
}
start_apiserver

until "$bin/kubectl" --kubeconfig kubeconfig.new --request-timeout 5s get --raw /readyz >/dev/null 2>&1; do
  if ! kill -0 "$apiserver" 2>/dev/null || ((SECONDS > 1800)); then
    echo "The API server did not start:" >&2
    tail -n 5 etcd.log apiserver.log >&2
    exit 1
  fi
  sleep 0.5
done

# The node lifecycle controller stays off, or Nodes with no kubelet would soon be marked unreachable.
if [[ -x $bin/kube-controller-manager && ${CONTROLLER_MANAGER:-} != no ]]; then
  "$bin/kube-controller-manager" --kubeconfig kubeconfig.new --secure-port 0 --leader-elect=false \
    --controllers garbagecollector,namespace,serviceaccount >controller-manager.log 2>&1 &
fi
cp kubeconfig.new kubeconfig.tmp && mv kubeconfig.tmp kubeconfig

# The fault tests kill the API server and expect it back.
while wait "$apiserver" 2>/dev/null || true; do
  sleep 1
  start_apiserver
done
