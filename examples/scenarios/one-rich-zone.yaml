# Nearly all the garbage is in one zone, so by score alone the other zone never gets a token.
# This scenario for `gleaner simulate` shows what spread, maxWait, cooldown and windows do.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 6
nodeTokens: 2
nodes:
  - {name: rich, zone: east, copies: 6, garbagePercent: [90, 85, 80], repeat: 400, pressurePercent: [10]}
  - {name: poor, zone: west, copies: 6, garbagePercent: [50, 45, 40], repeat: 400, pressurePercent: [10]}
scheduling:
  forecast: {explorationPercent: 0}
