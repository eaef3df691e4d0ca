# Two nodes with poor segments are filling their disks while richer nodes take every token.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 4
nodeTokens: 2
nodes:
  - {name: rich, copies: 8, garbagePercent: [85], repeat: 1000, pressurePercent: [10]}
  - {name: filling, copies: 2, garbagePercent: [40], newSegmentSeconds: 20, availableBytes: 10737418240, pressurePercent: [10]}
