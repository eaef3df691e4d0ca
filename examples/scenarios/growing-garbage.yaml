# Every node's jobs free the same amount, but two nodes keep making new garbage.
# This scenario for `gleaner simulate` shows how the forecast favours growing garbage.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 2
nodeTokens: 2
nodes:
  - {name: settled, copies: 10, garbagePercent: [60], repeat: 60, pressurePercent: [10]}
  - {name: growing, copies: 2, garbagePercent: [60], repeat: 60, newSegmentSeconds: 15, pressurePercent: [10]}
