# This patch adds a health check, with which Argo CD can read a GcPolicy's conditions. Apply it with:
#   kubectl patch configmap argocd-cm -n argocd --patch-file health.yaml
data:
  resource.customizations.health.gleaner.dev_GcPolicy: |
    local health = {status = "Progressing", message = "Waiting for the controller"}
    if obj.status == nil or obj.status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    for _, condition in ipairs(obj.status.conditions or {}) do
      if condition.type == "Stalled" and condition.status == "True" then
        return {status = "Degraded", message = condition.message}
      elseif condition.type == "Ready" then
        health = {status = condition.status == "True" and "Healthy" or "Progressing", message = condition.message}
      end
    end
    if health.status == "Healthy" and obj.spec.suspend then
      health.status = "Suspended"
    end
    return health
