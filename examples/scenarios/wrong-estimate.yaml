# The nodes with the most garbage overstate what their jobs cost, until a first job shows the true cost.
# This scenario for `gleaner simulate` shows what forecast.explorationPercent does.
version: 1
seconds: 1800
segmentBytes: 1073741824
diskBytesPerSecond: 209715200
jobBytesPerSecond: 104857600
fleetTokens: 4
nodeTokens: 2
nodes:
  - {name: known, copies: 8, garbagePercent: [50], repeat: 500, pressurePercent: [10]}
  - {name: underrated, copies: 2, garbagePercent: [85], repeat: 2000, guessedCostPercent: 10000, pressurePercent: [10]}
