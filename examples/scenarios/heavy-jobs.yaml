# Few nodes with long jobs, and tokens to spare.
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
