# On these nodes, two jobs at once on top of the node's own workload leave the disk no spare capacity.
# This scenario for `gleaner simulate` shows what the tuner does.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 16
nodeTokens: 2
nodes:
  - {name: serving, copies: 8, garbagePercent: [50], repeat: 1000, pressurePercent: [25, 30, 20]}
