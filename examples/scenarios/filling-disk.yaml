# Two nodes with little garbage in each segment are filling their disks, while nodes with more garbage would take every
# token.
# This scenario for `gleaner simulate` shows how the forecast makes a filling disk urgent.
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
