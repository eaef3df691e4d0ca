apiVersion: v1
kind: Namespace
metadata:
  name: gleaner
  labels: {pod-security.kubernetes.io/enforce: privileged} # the agent has host paths
