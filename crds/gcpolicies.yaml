---
# Generated from the Rust types by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: gcpolicies.gleaner.dev
spec:
  group: gleaner.dev
  names:
    categories:
    - gleaner
    kind: GcPolicy
    plural: gcpolicies
    shortNames:
    - gcpol
    singular: gcpolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.scheduling.mode
      name: Mode
      type: string
    - jsonPath: .status.nodes
      name: Nodes
      type: integer
    - jsonPath: .status.activeJobs
      name: Jobs
      type: integer
    - jsonPath: .status.display.reclaimable
      name: Reclaimable
      type: string
    - jsonPath: .status.display.reclaimed
      name: Reclaimed
      type: string
    - jsonPath: .status.signalSource
      name: Signals
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A GcPolicy reclaims storage on the nodes that it selects, a few at a time.
        properties:
          spec:
            description: Selects nodes, lists the shards to look after on each, and says how their work is scheduled.
            properties:
              dryRun:
                default: false
                description: Schedules and reports as usual, but changes nothing on any disk.
                type: boolean
              nodeSelector:
                description: The nodes to look after. `{}` selects every node.
                properties:
                  matchExpressions:
                    description: Further requirements on a node's labels.
                    items:
                      description: A requirement on one label.
                      properties:
                        key:
                          description: The label's key.
                          maxLength: 317
                          minLength: 1
                          type: string
                        operator:
                          description: How the label relates to `values`.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: The values, for `In` and `NotIn`.
                          items:
                            maxLength: 63
                            type: string
                          maxItems: 256
                          type: array
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values, and Exists and DoesNotExist take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                    maxItems: 64
                    type: array
                  matchLabels:
                    additionalProperties:
                      maxLength: 63
                      type: string
                    description: Labels that a node must have, with these values.
                    maxProperties: 64
                    type: object
                type: object
                x-kubernetes-map-type: atomic
              scheduling:
                default:
                  cooldown: 0s
                  cordoned: Skip
                  fleetTokens: 10
                  forecast:
                    explorationPercent: 1
                    horizon: 30m
                  maxWait: 6h
                  mode: Targeted
                  nodeTokens:
                    base: 2
                    floor: 0
                    sensitivityPercent: 100
                  rescoreInterval: 60s
                  topologyKey: topology.kubernetes.io/zone
                  weights:
                    age: 10
                    pressure: 30
                    recentGc: 1
                    yield: 300
                description: How tokens are shared out.
                properties:
                  cooldown:
                    default: 0s
                    description: How long a node rests after a medium or heavy job.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                      messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                      rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                  cordoned:
                    default: Skip
                    description: Whether a cordoned node gets tokens.
                    enum:
                    - Skip
                    - Run
                    type: string
                  fleetTokens:
                    default: 10
                    description: Jobs at once, across the policy's nodes.
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                  forecast:
                    default:
                      explorationPercent: 1
                      horizon: 30m
                    description: How growing garbage and a filling disk move a shard forward.
                    properties:
                      explorationPercent:
                        default: 1
                        description: The share of grants that go to the longest wait, whatever its score, to correct stale estimates.
                        format: int32
                        maximum: 50
                        minimum: 0
                        type: integer
                      horizon:
                        default: 30m
                        description: How far ahead to look. A disk that will be full within this time is urgent. `0s` turns the forecast off.
                        maxLength: 40
                        type: string
                        x-kubernetes-validations:
                        - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                          messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                          rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                    type: object
                  maxWait:
                    default: 6h
                    description: A shard that has waited this long goes ahead of every score.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                      messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                      rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                  mode:
                    default: Targeted
                    description: '`Observe` only scores. `Uniform` has nodes take turns. `Targeted` serves the best scores first.'
                    enum:
                    - Observe
                    - Uniform
                    - Targeted
                    type: string
                  nodeTokens:
                    default:
                      base: 2
                      floor: 0
                      sensitivityPercent: 100
                    description: Jobs at once on one node.
                    properties:
                      base:
                        default: 2
                        description: The tokens of a cool node.
                        format: int32
                        maximum: 64
                        minimum: 1
                        type: integer
                      floor:
                        default: 0
                        description: The tokens of a node that is hot or has no signal.
                        format: int32
                        maximum: 64
                        minimum: 0
                        type: integer
                      sensitivityPercent:
                        default: 100
                        description: How strongly pressure takes tokens away. At 100 a hot node is at the floor; 0 ignores pressure.
                        format: int32
                        maximum: 1000
                        minimum: 0
                        type: integer
                    type: object
                    x-kubernetes-validations:
                    - message: 'floor is above base: lower floor, or raise base'
                      rule: self.floor <= self.base
                  rescoreInterval:
                    default: 60s
                    description: How often Prometheus is read and every node is scored again.
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                      messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                      rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                  spread:
                    description: Limits on the tokens in each failure domain.
                    properties:
                      atLeastOne:
                        default: false
                        description: Serves first any domain that has work and holds no token.
                        type: boolean
                      maxTokens:
                        description: The most tokens that one domain may hold.
                        format: int32
                        maximum: 10000
                        minimum: 1
                        type: integer
                    type: object
                  topK:
                    description: How many of the best scores share the tokens. When unset, twice `fleetTokens`.
                    format: int32
                    maximum: 20000
                    minimum: 1
                    type: integer
                  topologyKey:
                    default: topology.kubernetes.io/zone
                    description: The node label that names a failure domain, for `spread` and for a store's replicas.
                    maxLength: 317
                    minLength: 1
                    type: string
                  tuner:
                    description: Moves each node's base tokens to hold a latency target.
                    properties:
                      maxBase:
                        default: 4
                        description: The most tokens that the tuner gives a node. The least is `nodeTokens.floor`.
                        format: int32
                        maximum: 64
                        minimum: 1
                        type: integer
                      query:
                        description: PromQL for each node's foreground p99, in seconds.
                        maxLength: 4096
                        minLength: 1
                        type: string
                      targetMilliseconds:
                        description: The p99 to hold.
                        format: int32
                        maximum: 3600000
                        minimum: 1
                        type: integer
                    required:
                    - query
                    - targetMilliseconds
                    type: object
                  weights:
                    default:
                      age: 10
                      pressure: 30
                      recentGc: 1
                      yield: 300
                    description: The weight of each term of the score.
                    properties:
                      age:
                        default: 10
                        description: Raises a shard as its wait nears `maxWait`.
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                      pressure:
                        default: 30
                        description: Lowers a node whose disk is busy, with the foreground or with other jobs.
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                      recentGc:
                        default: 1
                        description: Lowers a node that has just run jobs.
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                      yield:
                        default: 300
                        description: Raises a shard whose next job frees many bytes per second of work.
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                    type: object
                  windows:
                    description: When jobs may run. With none listed, they always may.
                    items:
                      description: A stretch of local time that comes round every week.
                      properties:
                        days:
                          description: The days on which it opens. With none listed, every day.
                          items:
                            enum:
                            - Monday
                            - Tuesday
                            - Wednesday
                            - Thursday
                            - Friday
                            - Saturday
                            - Sunday
                            type: string
                          maxItems: 7
                          type: array
                        end:
                          description: When it closes. At or before `start`, this is on the next day.
                          maxLength: 16
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a time of day: write HH:MM from 00:00 to 23:59'
                            rule: self.matches('^([01][0-9]|2[0-3]):[0-5][0-9]$')
                        start:
                          description: When it opens, such as "22:00".
                          maxLength: 16
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a time of day: write HH:MM from 00:00 to 23:59'
                            rule: self.matches('^([01][0-9]|2[0-3]):[0-5][0-9]$')
                        timeZone:
                          default: UTC
                          description: An IANA time zone, such as Europe/Berlin.
                          maxLength: 64
                          minLength: 1
                          type: string
                      required:
                      - end
                      - start
                      type: object
                    maxItems: 32
                    type: array
                type: object
                x-kubernetes-validations:
                - fieldPath: .rescoreInterval
                  message: rescoreInterval must be 5s or longer
                  rule: '!(self.rescoreInterval != '''' && self.rescoreInterval.matches(''^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'')) || int(''0'' + self.rescoreInterval.find(''[0-9]{1,9}w'').replace(''w'', '''')) * 604800 + int(''0'' + self.rescoreInterval.find(''[0-9]{1,9}d'').replace(''d'', '''')) * 86400 + int(''0'' + self.rescoreInterval.find(''[0-9]{1,9}h'').replace(''h'', '''')) * 3600 + int(''0'' + self.rescoreInterval.find(''[0-9]{1,9}m'').replace(''m'', '''')) * 60 + int(''0'' + self.rescoreInterval.find(''[0-9]{1,9}s'').replace(''s'', '''')) * 1 >= 5'
                - message: 'tuner.maxBase is below nodeTokens.base: raise it, or lower the base'
                  rule: '!has(self.tuner) || self.tuner.maxBase >= self.nodeTokens.base'
              shards:
                description: What to look after on each node.
                items:
                  description: One thing to look after on every selected node.
                  properties:
                    directory:
                      description: Evicts from a cache that another program writes.
                      properties:
                        depth:
                          description: For `Trees`, how many levels below `path` the entries are. When unset, 1.
                          format: int32
                          maximum: 16
                          minimum: 1
                          type: integer
                        layout:
                          default: Files
                          description: What one entry is, when it was last used, and which locks guard it.
                          enum:
                          - Files
                          - Trees
                          - BazelDisk
                          - GoBuild
                          - Ccache
                          - HuggingFace
                          - Cargo
                          - KvBlocks
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: 'depth goes with layout: Trees'
                        rule: '!has(self.depth) || self.layout == ''Trees'''
                    eviction:
                      description: What to remove and what to keep. With no limit set, nothing is evicted.
                      properties:
                        emergencyPercent:
                          default: 95
                          description: Above this share of the filesystem's space or inodes, or of a store's `maxSize`, the agent applies the other limits without a token. 100 turns that off.
                          format: int32
                          maximum: 100
                          minimum: 1
                          type: integer
                        headroomPercent:
                          default: 5
                          description: 'How far below a limit eviction stops: a share of `maxSize`, or points of the filesystem.'
                          format: int32
                          maximum: 90
                          minimum: 0
                          type: integer
                        maxAge:
                          description: Removes what has not been used for this long.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        maxFilesystemPercent:
                          description: Evicts once the filesystem is fuller than this, as `df` counts.
                          format: int32
                          maximum: 99
                          minimum: 1
                          type: integer
                        maxInodePercent:
                          description: Evicts once more than this share of the filesystem's inodes is in use.
                          format: int32
                          maximum: 99
                          minimum: 1
                          type: integer
                        maxSize:
                          description: Evicts, least recently used first, once the shard takes more than this. A store never grows past it, and evicts from `store.gc.fillPercent` of it.
                          maxLength: 32
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                            messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                            rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                          - message: 'must be above zero: leave the field out for no limit'
                            rule: 'string(self) != self ? self > 0 : !self.matches(''^[0.]+([^0-9.].*)?$'')'
                        minAge:
                          default: 3h
                          description: Nothing that arrived or was used within this time is removed, however full the disk.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        pinned:
                          description: Globs, relative to `path`, of what is never removed. One with no `/` matches at any depth, and a directory pins all below it.
                          items:
                            maxLength: 256
                            type: string
                            x-kubernetes-validations:
                            - message: write the glob relative to path, such as toolchains/**, with no leading '/' or '!' and no '.' or '..'
                              rule: '!self.matches(''^$|^[/!]|//|(^|/)[.][.]?(/|$)'')'
                          maxItems: 64
                          type: array
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .maxAge
                        message: 'maxAge is below minAge, which is 3h unless set: raise maxAge, or lower minAge'
                        rule: '!has(self.maxAge) || !(self.maxAge != '''' && self.maxAge.matches(''^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'')) || !(self.minAge != '''' && self.minAge.matches(''^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'')) || int(''0'' + self.maxAge.find(''[0-9]{1,9}w'').replace(''w'', '''')) * 604800 + int(''0'' + self.maxAge.find(''[0-9]{1,9}d'').replace(''d'', '''')) * 86400 + int(''0'' + self.maxAge.find(''[0-9]{1,9}h'').replace(''h'', '''')) * 3600 + int(''0'' + self.maxAge.find(''[0-9]{1,9}m'').replace(''m'', '''')) * 60 + int(''0'' + self.maxAge.find(''[0-9]{1,9}s'').replace(''s'', '''')) * 1 >= int(''0'' + self.minAge.find(''[0-9]{1,9}w'').replace(''w'', '''')) * 604800 + int(''0'' + self.minAge.find(''[0-9]{1,9}d'').replace(''d'', '''')) * 86400 + int(''0'' + self.minAge.find(''[0-9]{1,9}h'').replace(''h'', '''')) * 3600 + int(''0'' + self.minAge.find(''[0-9]{1,9}m'').replace(''m'', '''')) * 60 + int(''0'' + self.minAge.find(''[0-9]{1,9}s'').replace(''s'', '''')) * 1'
                      - message: 'headroomPercent leaves no room below maxFilesystemPercent or maxInodePercent: lower it'
                        rule: (!has(self.maxFilesystemPercent) || self.maxFilesystemPercent > self.headroomPercent) && (!has(self.maxInodePercent) || self.maxInodePercent > self.headroomPercent)
                    hook:
                      description: Runs an engine's own garbage collection.
                      properties:
                        name:
                          description: A hook that the agent's own configuration defines.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                            rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                        reclaimableQuery:
                          description: PromQL for the bytes that each node could reclaim. It replaces the hook's own survey while Prometheus answers.
                          maxLength: 4096
                          minLength: 1
                          type: string
                      required:
                      - name
                      type: object
                    hotWhen:
                      description: When the disk under this shard counts as hot.
                      properties:
                        latencyMilliseconds:
                          default: 50
                          description: Mean time per request.
                          format: int32
                          maximum: 60000
                          minimum: 0
                          type: integer
                        queueDepth:
                          default: 32
                          description: Mean requests in flight.
                          format: int32
                          maximum: 65536
                          minimum: 0
                          type: integer
                        stallPercent:
                          default: 50
                          description: The share of time that tasks wait for I/O (PSI), times the share of time that this disk is in use.
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                      type: object
                    mountPoint:
                      description: Nothing runs unless a disk is mounted here and `path` is on it.
                      maxLength: 1024
                      type: string
                      x-kubernetes-validations:
                      - message: must be an absolute path, such as /var/cache/builds
                        rule: self.startsWith('/')
                      - message: write the path without '.', '..', '//' or control characters
                        rule: '!self.matches(''//|/[.][.]?(/|$)|[[:cntrl:]]'')'
                    name:
                      description: Unique within the policy.
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                        rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                    path:
                      description: The directory on the node. For a hook it is optional, and names the disk whose load counts.
                      maxLength: 1024
                      type: string
                      x-kubernetes-validations:
                      - message: must be an absolute path, such as /var/cache/builds
                        rule: self.startsWith('/')
                      - message: write the path without '.', '..', '//' or control characters
                        rule: '!self.matches(''//|/[.][.]?(/|$)|[[:cntrl:]]'')'
                    retain:
                      description: Moves what a source of truth no longer lists to a trash.
                      properties:
                        falsePositivePercent:
                          default: 10
                          description: The share of orphans that a cycle misses. A lower one takes more memory.
                          format: int32
                          maximum: 50
                          minimum: 1
                          type: integer
                        interval:
                          default: 5d
                          description: The time from one cycle to the next.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        keyPattern:
                          description: A regular expression for the whole of a file's path below `path`. Its groups, joined, are the key. A file that does not match is kept. When unset, the key is the file's name.
                          maxLength: 512
                          minLength: 1
                          type: string
                        maxRemovePercent:
                          default: 50
                          description: If more of the shard than this is not listed, by files or by bytes, the sweep waits for an approval.
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                        skewMargin:
                          default: 3d
                          description: What was written or touched up to this long before the listing's snapshot is spared too.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        source:
                          description: A source that the controller's own configuration defines.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                            rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                        trashFor:
                          default: 7d
                          description: How long the trash keeps what was moved to it.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                      required:
                      - source
                      type: object
                    store:
                      description: Serves a build cache over HTTP and gRPC, and collects its garbage.
                      properties:
                        bucket:
                          description: Keeps the blobs in S3, in a bucket that the agent's own configuration defines, and not under `path`.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                            rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                        gc:
                          default:
                            choice: CostBenefit
                            compactPercent: 90
                            fillPercent: 75
                            patrolInterval: 7d
                            rotateAfter: 90d
                          description: How garbage is collected.
                          properties:
                            choice:
                              default: CostBenefit
                              description: 'Which segment is compacted next: the emptiest, or the best by emptiness and age.'
                              enum:
                              - Greedy
                              - CostBenefit
                              type: string
                            compactPercent:
                              default: 90
                              description: Compaction starts when the files take this share of `maxSize`. What is above it is the time to wait for a token.
                              format: int32
                              maximum: 99
                              minimum: 20
                              type: integer
                            fillPercent:
                              default: 75
                              description: Eviction starts when live blobs take this share of `maxSize`. The rest is over-provisioning.
                              format: int32
                              maximum: 90
                              minimum: 10
                              type: integer
                            maxRate:
                              description: The most that a job copies or checks in a second, for each of its tokens.
                              maxLength: 32
                              x-kubernetes-int-or-string: true
                              x-kubernetes-validations:
                              - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                                messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                                rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                              - message: 'must be above zero: leave the field out for no limit'
                                rule: 'string(self) != self ? self > 0 : !self.matches(''^[0.]+([^0-9.].*)?$'')'
                            patrolInterval:
                              default: 7d
                              description: The time from one check of every blob to the next. It is at least a second.
                              maxLength: 40
                              type: string
                              x-kubernetes-validations:
                              - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                                messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                                rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                            rotateAfter:
                              default: 90d
                              description: A segment that was written this long ago is copied afresh. It is at least a minute.
                              maxLength: 40
                              type: string
                              x-kubernetes-validations:
                              - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                                messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                                rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                          type: object
                          x-kubernetes-validations:
                          - message: 'fillPercent leaves no room for garbage below compactPercent: lower it'
                            rule: self.fillPercent < self.compactPercent
                        hintedHandoff:
                          default: false
                          description: Remembers the writes that a replica missed, and delivers them under tokens when it is back.
                          type: boolean
                        idleTimeout:
                          default: 2m
                          description: A connection that gets nowhere for this long is closed. It is at least a second.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        maxBlobSize:
                          default: 4Gi
                          description: A larger blob is refused, and so is one of more than half of `maxSize`.
                          maxLength: 32
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                            messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                            rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                          - message: 'must be above zero: leave the field out for no limit'
                            rule: 'string(self) != self ? self > 0 : !self.matches(''^[0.]+([^0-9.].*)?$'')'
                        maxConnections:
                          default: 4096
                          description: Further connections are turned away at once.
                          format: int32
                          maximum: 1000000
                          minimum: 1
                          type: integer
                        memory:
                          description: The size of the memory tier. When unset, 64Mi. 0 turns it off.
                          maxLength: 32
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                            messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                            rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                          - message: must not be negative
                            rule: string(self) == self || self >= 0
                        order:
                          default: Lru
                          description: 'What is evicted first: the least recently used, or the least often.'
                          enum:
                          - Lru
                          - Lfu
                          type: string
                        port:
                          default: 8080
                          description: For HTTP and gRPC. 0 takes any free port, which the status then shows.
                          format: int32
                          maximum: 65535
                          minimum: 0
                          type: integer
                        rebalance:
                          default: Lazy
                          description: 'When shards come or go: `Lazy` moves a blob as it is read, and `Active` moves the rest under tokens.'
                          enum:
                          - Lazy
                          - Active
                          type: string
                        replicas:
                          default: 1
                          description: How many of the pool's shards hold each blob.
                          format: int32
                          maximum: 8
                          minimum: 1
                          type: integer
                        scope:
                          default: Pool
                          description: With `Pool` the shards of this entry are one cache. With `Node` each is a cache by itself.
                          enum:
                          - Pool
                          - Node
                          type: string
                        tenants:
                          description: Limits for some tenants. A tenant is the first part of a URL's prefix or of an instance name.
                          items:
                            description: Limits for one tenant.
                            properties:
                              name:
                                description: The empty name is for keys with no prefix.
                                maxLength: 128
                                type: string
                                x-kubernetes-validations:
                                - message: 'a tenant is the first part of a prefix: leave out the ''/'' and what follows it'
                                  rule: '!self.contains(''/'')'
                              quota:
                                description: The most that it may hold on each shard. Its own blobs are evicted from 90% of that up.
                                maxLength: 32
                                x-kubernetes-int-or-string: true
                                x-kubernetes-validations:
                                - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                                  messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                                  rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                                - message: 'must be above zero: leave the field out for no limit'
                                  rule: 'string(self) != self ? self > 0 : !self.matches(''^[0.]+([^0-9.].*)?$'')'
                              shards:
                                description: Keeps its blobs on this many of the pool's shards, or on `replicas` if that is more.
                                format: int32
                                maximum: 1000
                                minimum: 1
                                type: integer
                            required:
                            - name
                            type: object
                          maxItems: 64
                          type: array
                          x-kubernetes-list-map-keys:
                          - name
                          x-kubernetes-list-type: map
                        writeQuorum:
                          description: How many replicas must take a write. When unset, more than half.
                          format: int32
                          maximum: 8
                          minimum: 1
                          type: integer
                      type: object
                      x-kubernetes-validations:
                      - message: 'writeQuorum is above replicas, so no write could succeed: lower it'
                        rule: '!has(self.writeQuorum) || self.writeQuorum <= self.replicas'
                      - message: 'replicas, hintedHandoff and rebalance go with scope: Pool'
                        rule: self.scope == 'Pool' || (self.replicas == 1 && !self.hintedHandoff && self.rebalance == 'Lazy')
                      - message: 'a shard in a bucket has no memory tier: remove memory'
                        rule: '!has(self.bucket) || !has(self.memory)'
                    trim:
                      description: Tells the SSD under `path` which blocks are free.
                      properties:
                        maxInterval:
                          default: 7d
                          description: A pass is due after this long, whatever was freed.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        minFreed:
                          default: 1Gi
                          description: A pass is due once other programs have freed this much. Gleaner's own evictions always make one due.
                          maxLength: 32
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                            messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                            rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                          - message: 'must be above zero: leave the field out for no limit'
                            rule: 'string(self) != self ? self > 0 : !self.matches(''^[0.]+([^0-9.].*)?$'')'
                        minInterval:
                          default: 0s
                          description: The shortest time from one pass to the next.
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                      type: object
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: 'set exactly one of directory, trim, hook and store, such as directory: {}'
                    rule: '[has(self.directory), has(self.trim), has(self.hook), has(self.store)].exists_one(set, set)'
                  - message: 'path is missing: give the absolute path on the node'
                    rule: has(self.path) || !(has(self.directory) || has(self.trim) || has(self.mountPoint) || has(self.retain) || (has(self.store) && !has(self.store.bucket)))
                  - message: 'path is the node''s root: name the cache''s own directory'
                    rule: '!(has(self.directory) || has(self.store)) || !has(self.path) || self.path != ''/'''
                  - message: 'eviction does nothing for trim or hook: remove it'
                    rule: '!has(self.eviction) || !(has(self.trim) || has(self.hook))'
                  - message: 'eviction.pinned and eviction.maxInodePercent do nothing for a store: remove them'
                    rule: '!has(self.store) || !has(self.eviction) || !(has(self.eviction.pinned) || has(self.eviction.maxInodePercent))'
                  - message: 'eviction.maxFilesystemPercent does nothing for a bucket: use maxSize'
                    rule: '!has(self.store) || !has(self.store.bucket) || !has(self.eviction) || !has(self.eviction.maxFilesystemPercent)'
                  - message: 'retain goes with store, or with directory and layout: Files'
                    rule: '!has(self.retain) || has(self.store) || (has(self.directory) && self.directory.layout == ''Files'')'
                  - message: mountPoint must be path or a directory above it
                    rule: '!has(self.mountPoint) || !has(self.path) || (self.path + ''/'').startsWith(self.mountPoint.endsWith(''/'') ? self.mountPoint : self.mountPoint + ''/'')'
                maxItems: 16
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
                x-kubernetes-validations:
                - message: 'two shards have the same path, or one lies inside the other: give each its own directory'
                  rule: 'self.all(a, self.all(b, a.name == b.name || !has(a.path) || !has(b.path) || has(a.trim) || has(b.trim) || has(a.hook) || has(b.hook) || !(a.path + ''/'').startsWith(b.path.endsWith(''/'') ? b.path : b.path + ''/'')))'
                - message: 'two stores have the same port, which is 8080 unless set: give each its own'
                  rule: self.all(a, !has(a.store) || a.store.port == 0 || self.exists_one(b, has(b.store) && b.store.port == a.store.port))
              signals:
                description: The PromQL that says how busy each node is. The defaults read node_exporter and the agent.
                properties:
                  latency:
                    description: Mean seconds per request, by `device`.
                    maxLength: 4096
                    type: string
                  nodeLabel:
                    description: The series label that holds a Node's name. `node` and then `instance` are tried after it.
                    maxLength: 128
                    minLength: 1
                    type: string
                  pressure:
                    description: Any measure of load from 0 to 1, where 0.8 is hot. The default is the agent's own reading.
                    maxLength: 4096
                    type: string
                  queueDepth:
                    description: Mean requests in flight, by `device`.
                    maxLength: 4096
                    type: string
                  stall:
                    description: The share of time, from 0 to 1, that tasks wait for I/O, by `device`.
                    maxLength: 4096
                    type: string
                type: object
              suspend:
                default: false
                description: Stops all jobs, emergency ones too. Surveys go on.
                type: boolean
            required:
            - nodeSelector
            - shards
            type: object
          status:
            default:
              observedGeneration: -1
            description: What the controller last saw.
            properties:
              activeJobs:
                default: 0
                description: Jobs that hold a token.
                format: int32
                type: integer
              conditions:
                description: '`Ready`, `Reconciling` and `Stalled`, then any warnings.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                maxItems: 16
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              display:
                description: The sizes above, rounded for people.
                properties:
                  reclaimable:
                    description: '`reclaimableBytes`.'
                    maxLength: 16
                    type: string
                  reclaimed:
                    description: '`reclaimedBytes`.'
                    maxLength: 16
                    type: string
                  used:
                    description: '`usedBytes`.'
                    maxLength: 16
                    type: string
                required:
                - reclaimable
                - reclaimed
                - used
                type: object
              nodes:
                default: 0
                description: Nodes that have a shard of this policy.
                format: int32
                type: integer
              observedGeneration:
                default: -1
                description: The generation that this status describes.
                format: int64
                type: integer
              ranking:
                description: The twenty best-scored shards that have work.
                items:
                  description: One place in the ranking.
                  properties:
                    node:
                      description: The node.
                      maxLength: 253
                      type: string
                    pressurePercent:
                      description: The load on its disk, where 80 is hot. Absent when there is no signal.
                      format: int32
                      type: integer
                    reclaimableBytes:
                      description: What the shard could give back.
                      format: int64
                      type: integer
                    score:
                      description: From 0 to 1000.
                      format: int32
                      type: integer
                    shard:
                      description: The CacheShard.
                      maxLength: 253
                      type: string
                    state:
                      description: '`Working`, or why it holds no token.'
                      maxLength: 64
                      type: string
                  required:
                  - node
                  - reclaimableBytes
                  - score
                  - shard
                  - state
                  type: object
                maxItems: 20
                type: array
              reclaimableBytes:
                default: 0
                description: The sum over the policy's shards.
                format: int64
                type: integer
              reclaimedBytes:
                default: 0
                description: The sum over the policy's present shards.
                format: int64
                type: integer
              retain:
                description: The latest retain cycle of each source that its shards name.
                items:
                  description: The latest cycle of one source, over all the shards that name it.
                  properties:
                    buildMilliseconds:
                      description: How long it took until every filter was built.
                      format: int64
                      type: integer
                    filterBytes:
                      description: The size of all the filters.
                      format: int64
                      type: integer
                    keys:
                      description: Keys read so far.
                      format: int64
                      type: integer
                    message:
                      description: Why it failed.
                      maxLength: 1024
                      type: string
                    phase:
                      description: How far it has got.
                      enum:
                      - Waiting
                      - Reading
                      - Building
                      - Publishing
                      - Complete
                      - Failed
                      type: string
                    published:
                      description: Shards that have been given a filter.
                      format: int32
                      type: integer
                    session:
                      description: The cycle's name.
                      maxLength: 64
                      type: string
                    shards:
                      additionalProperties:
                        format: int32
                        type: integer
                      description: How many of this policy's shards are in each state.
                      maxProperties: 16
                      type: object
                    skipped:
                      description: Shards that get none in this cycle.
                      format: int32
                      type: integer
                    skippedNodes:
                      description: The first twenty of those.
                      items:
                        description: A node that got no filter.
                        properties:
                          node:
                            description: The node.
                            maxLength: 253
                            type: string
                          reason:
                            description: Why.
                            maxLength: 1024
                            type: string
                        required:
                        - node
                        - reason
                        type: object
                      maxItems: 20
                      type: array
                    source:
                      description: The source.
                      maxLength: 63
                      type: string
                    startTime:
                      description: When it began.
                      format: date-time
                      type: string
                    unusedKeys:
                      description: Those of them that are for nodes which take no part in this cycle.
                      format: int64
                      type: integer
                    workers:
                      description: Workers that answered. With none deployed, the controller's own is the one.
                      format: int32
                      type: integer
                  required:
                  - buildMilliseconds
                  - filterBytes
                  - keys
                  - phase
                  - published
                  - skipped
                  - source
                  - unusedKeys
                  - workers
                  type: object
                maxItems: 16
                type: array
              scoreboard:
                description: The ConfigMap, as NAMESPACE/NAME, with the whole ranking that `gleaner status` and `gleaner explain` read.
                maxLength: 317
                type: string
              shards:
                default: 0
                description: CacheShards under this policy.
                format: int32
                type: integer
              signalSource:
                description: Where pressure is read from at present.
                enum:
                - Prometheus
                - Agents
                type: string
              skipped:
                additionalProperties:
                  format: int32
                  type: integer
                description: How many shards hold no token, by reason.
                maxProperties: 32
                type: object
              usedBytes:
                default: 0
                description: The sum over the policy's shards.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: GcPolicy
        type: object
        x-kubernetes-validations:
        - message: 'metadata.name is used as a label: keep it to 63 characters'
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
