# Some nodes have more garbage, but their data is erasure-coded and costs five times as much to move.
# This scenario for `gleaner simulate` shows why a job reports its costPercent.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 4
nodeTokens: 2
nodes:
  - {name: plain, copies: 4, garbagePercent: [60], repeat: 1000, pressurePercent: [10]}
  - {name: coded, copies: 200, garbagePercent: [75], repeat: 10, costPercent: 500, pressurePercent: [10]}
