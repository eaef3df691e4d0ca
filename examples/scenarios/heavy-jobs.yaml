# A few nodes have long jobs, and there are tokens to spare.
# This scenario for `gleaner simulate` shows what a second token does for a heavy job.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 12
nodeTokens: 2
heavyJobBytes: 1073741824
nodes:
  - {name: slow, copies: 4, garbagePercent: [20], newSegmentSeconds: 60, pressurePercent: [0]}
