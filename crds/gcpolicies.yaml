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
            description: '`spec` selects nodes, lists the shards to manage on each, and says how their jobs are scheduled.'
            properties:
              dryRun:
                default: false
                description: When `dryRun` is true, the policy's shards take tokens and report what they would reclaim, but no job changes anything. Stores go on serving.
                type: boolean
              nodeSelector:
                description: '`nodeSelector` selects the nodes that the policy manages, by their labels. A node must meet every part of the selector. The empty selector `{}` selects every node.'
                properties:
                  matchExpressions:
                    description: '`matchExpressions` lists requirements on a node''s labels. A selected node must meet every requirement. When unset, there are no such requirements.'
                    items:
                      description: A requirement tests one label of a node.
                      properties:
                        key:
                          description: '`key` is the key of the node label that the requirement tests.'
                          maxLength: 317
                          minLength: 1
                          type: string
                        operator:
                          description: '`operator` says how the node''s label is tested. `In` needs the label to have one of the requirement''s `values`. `NotIn` needs the label to be absent or to have some other value. `Exists` needs the label to be present, and `DoesNotExist` needs the label to be absent.'
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          description: '`values` lists the label values for the operators `In` and `NotIn`, which need at least one. The list must be empty or unset for `Exists` and `DoesNotExist`.'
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
                    description: '`matchLabels` maps label keys to values. A selected node must have every one of the labels, with the value given. When unset, no label value is required.'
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
                description: '`scheduling` says how the controller shares tokens among the policy''s shards. A token is the permission to run one job. When unset, every scheduling field has its default.'
                properties:
                  cooldown:
                    default: 0s
                    description: '`cooldown` is how long a node gets no new token after finishing a medium or heavy job, as a duration such as `30s`. A light job starts no cooldown, and `0s` means none at all.'
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                      messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                      rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                  cordoned:
                    default: Skip
                    description: '`cordoned` says whether a cordoned node gets tokens. `Skip` gives a cordoned node none, and `Run` treats a cordoned node like any other.'
                    enum:
                    - Skip
                    - Run
                    type: string
                  fleetTokens:
                    default: 10
                    description: '`fleetTokens` is the most tokens that may be in use at once across all of the policy''s nodes. A job takes one token, and a heavy job up to two.'
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                  forecast:
                    default:
                      explorationPercent: 1
                      horizon: 30m
                    description: '`forecast` sets how the controller favours a shard whose garbage is growing or whose disk is filling, and how the controller corrects stale estimates.'
                    properties:
                      explorationPercent:
                        default: 1
                        description: '`explorationPercent` is the percentage of turns that go to the shard which has waited longest, whatever its score, in case the shard''s estimate is stale. Only `Targeted` mode explores, and 0 turns exploration off.'
                        format: int32
                        maximum: 50
                        minimum: 0
                        type: integer
                      horizon:
                        default: 30m
                        description: '`horizon` is how far ahead the controller projects each shard''s garbage and free space, as a duration such as `30m`. Growing garbage raises a shard''s score, and a shard whose disk will be full within the horizon is urgent. `0s` turns the forecast off.'
                        maxLength: 40
                        type: string
                        x-kubernetes-validations:
                        - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                          messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                          rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                    type: object
                  maxWait:
                    default: 6h
                    description: '`maxWait` is how long a shard with work may wait for a token before the shard becomes urgent, as a duration such as `6h`. Urgent shards go ahead of all others, whatever their scores.'
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                      messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                      rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                  mode:
                    default: Targeted
                    description: '`mode` says how the controller picks the next shard to work. `Observe` surveys and scores the shards, and runs no jobs, even in an emergency. `Uniform` has the nodes take turns. `Targeted` serves the best-scored shards first.'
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
                    description: '`nodeTokens` sets how many tokens one node may hold at once, and how that number falls as the node''s disk gets busy.'
                    properties:
                      base:
                        default: 2
                        description: '`base` is the most tokens that a node may hold while its disk is cool, which means a pressure of 50 or less. Policies that share a node share its budget, and the smallest budget among the policies with work there applies.'
                        format: int32
                        maximum: 64
                        minimum: 1
                        type: integer
                      floor:
                        default: 0
                        description: '`floor` is the number of tokens that a node may still hold when its disk is hot or has no signal. The floor may not exceed `nodeTokens.base`. With 0, pressure can take all of a node''s tokens.'
                        format: int32
                        maximum: 64
                        minimum: 0
                        type: integer
                      sensitivityPercent:
                        default: 100
                        description: '`sensitivityPercent` is the percentage of its base tokens that a node loses as its disk''s pressure rises from 50 (cool) to 80 (hot). With 100, a hot node is down to `nodeTokens.floor`. A higher value reaches the floor sooner, and 0 ignores pressure.'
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
                    description: '`rescoreInterval` is how often the controller reads Prometheus and scores every shard again, as a duration of at least `5s`.'
                    maxLength: 40
                    type: string
                    x-kubernetes-validations:
                    - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                      messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                      rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                  spread:
                    description: '`spread` controls how tokens are divided among failure domains, which `scheduling.topologyKey` defines. When unset, no domain has a limit or is served first.'
                    properties:
                      atLeastOne:
                        default: false
                        description: When `atLeastOne` is true, a failure domain that has work and holds no token is served before the other domains. Urgent shards still go first.
                        type: boolean
                      maxTokens:
                        description: '`maxTokens` is the most tokens that the policy''s shards in one failure domain may hold at once. When unset, a domain has no limit of its own.'
                        format: int32
                        maximum: 10000
                        minimum: 1
                        type: integer
                    type: object
                  topK:
                    description: '`topK` is how many of the best-scored shards share the tokens in `Targeted` mode. When unset, the number is twice `scheduling.fleetTokens`.'
                    format: int32
                    maximum: 20000
                    minimum: 1
                    type: integer
                  topologyKey:
                    default: topology.kubernetes.io/zone
                    description: '`topologyKey` is the node label whose value names a node''s failure domain. `scheduling.spread` counts tokens by failure domain, and a pool of stores puts a blob''s replicas in different failure domains.'
                    maxLength: 317
                    minLength: 1
                    type: string
                  tuner:
                    description: '`tuner` lets the controller raise and lower each node''s base number of tokens in order to hold a latency target. When unset, every node''s base is `scheduling.nodeTokens.base`.'
                    properties:
                      maxBase:
                        default: 4
                        description: '`maxBase` is the most tokens that the tuner gives a node, and may not be below `nodeTokens.base`. The fewest tokens that the tuner gives is `nodeTokens.floor`.'
                        format: int32
                        maximum: 64
                        minimum: 1
                        type: integer
                      query:
                        description: '`query` is a PromQL query for the 99th-percentile latency of each node''s own workload, in seconds. A node with no result has `nodeTokens.base` as its base.'
                        maxLength: 4096
                        minLength: 1
                        type: string
                      targetMilliseconds:
                        description: '`targetMilliseconds` is the 99th-percentile latency, in milliseconds, that the tuner tries to hold on each node. The tuner takes tokens from a slower node, and gives more to a faster one.'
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
                    description: '`weights` sets how much each of the four terms counts in a shard''s score. Each term runs from 0 to 1, and only the ratios between the weights matter.'
                    properties:
                      age:
                        default: 10
                        description: '`age` is the relative weight of the score term that favours a shard as its wait for a token nears `scheduling.maxWait`. 0 leaves the term out.'
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                      pressure:
                        default: 30
                        description: '`pressure` is the relative weight of the score term that penalises a shard whose disk is busy, with the node''s own workload or with other jobs. 0 leaves the term out.'
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                      recentGc:
                        default: 1
                        description: '`recentGc` is the relative weight of the score term that penalises a shard whose node has finished jobs in the last few minutes. 0 leaves the term out.'
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                      yield:
                        default: 300
                        description: '`yield` is the relative weight of the score term that favours a shard whose next job frees many bytes per second of work. 0 leaves the term out.'
                        format: int32
                        maximum: 10000
                        minimum: 0
                        type: integer
                    type: object
                  windows:
                    description: '`windows` lists the times of the week at which jobs may run. Running jobs are stopped when no window is open. Emergency jobs, and runs requested with the annotation `gleaner.dev/run-now`, ignore windows. When unset or empty, jobs may run at any time.'
                    items:
                      description: A window is a stretch of local time, repeated every week, in which jobs may run.
                      properties:
                        days:
                          description: '`days` lists the days of the week on which the window opens. A window that runs past midnight belongs to its opening day. When unset or empty, the window opens every day.'
                          items:
                            description: A day is written as its full English name, such as `Monday`.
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
                          description: '`end` is the local time of day at which the window closes, as HH:MM, such as `"04:00"`. If `end` is not later than the window''s `start`, the window closes on the next day.'
                          maxLength: 16
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a time of day: write HH:MM from 00:00 to 23:59'
                            rule: self.matches('^([01][0-9]|2[0-3]):[0-5][0-9]$')
                        start:
                          description: '`start` is the local time of day at which the window opens, as HH:MM, such as `"22:00"`.'
                          maxLength: 16
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a time of day: write HH:MM from 00:00 to 23:59'
                            rule: self.matches('^([01][0-9]|2[0-3]):[0-5][0-9]$')
                        timeZone:
                          default: UTC
                          description: '`timeZone` is the IANA time zone, such as `Europe/Berlin`, of the window''s days and times. The window follows daylight saving time.'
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
                description: '`shards` lists the policy''s shard templates. The controller creates one CacheShard from each template for each selected node. The paths of two `directory` or `store` templates may not overlap, and two stores may not share a port.'
                items:
                  description: 'A shard template describes one thing to manage on every selected node. A template sets exactly one driver: `directory`, `trim`, `hook` or `store`.'
                  properties:
                    directory:
                      description: '`directory` selects the driver that evicts from a cache directory which another program writes. The limits are in the shard''s `eviction`. A shard sets exactly one of `directory`, `trim`, `hook` and `store`.'
                      properties:
                        arrivalCountsAsUse:
                          description: '`arrivalCountsAsUse` gives a file the whole of `maxAge` from when it was created on this filesystem, even if it was copied or unpacked with older timestamps. When unset, it is false, so that a cache that is restored from a copy keeps its order of use. `minAge` counts from the arrival in either case.'
                          type: boolean
                        depth:
                          description: '`depth` is how many directory levels below the shard''s `path` the entries are, and may be set only with the layout `Trees`. When unset, the depth is 1, so each directory directly in the path is an entry.'
                          format: int32
                          maximum: 16
                          minimum: 1
                          type: integer
                        evictUnchecked:
                          description: '`evictUnchecked` lets the agent evict a file although the kernel refuses to say whether it is open, as a sandbox or a missing capability can make it do. When unset, it is false, and such a file is kept.'
                          type: boolean
                        keepCredentials:
                          description: '`keepCredentials` makes the layouts `Files` and `Trees` leave alone the names under which well-known tools keep credentials and configuration, such as `token`, `.npmrc` and `.ssh`. `Trees` also keeps a tree that has one of them at its top, unless the tree is a checkout or an installed program. When unset, it is true.'
                          type: boolean
                        keepKnownTrees:
                          description: '`keepKnownTrees` makes the layouts `Files`, `Trees` and `KvBlocks` leave alone the trees of well-known tools that they would break, such as Go''s module cache or a `node_modules`. When unset, it is true. Set it to false to evict from such trees as from any other directory.'
                          type: boolean
                        layout:
                          default: Files
                          description: '`layout` says how the cache directory is arranged, and so what one entry is, how an entry''s last use is read, and which locks are taken. With `Files` each file is an entry, and with `Trees` each directory at `directory.depth` is an entry. The others are each for one directory: `BazelDisk` for Bazel''s `--disk_cache`, `BazelRepository` for its `--repository_cache`, `Cargo` for `CARGO_HOME`, `Ccache` for `CCACHE_DIR`, `GoBuild` for `GOCACHE`, `GoModules` for `GOMODCACHE`, `Gradle` for `GRADLE_USER_HOME`, `HuggingFace` for `HF_HUB_CACHE`, `KvBlocks` for the KV-cache offload directory of vLLM or llm-d, `Maven` for `~/.m2/repository`, `Npm` for `~/.npm`, `Pip` for `PIP_CACHE_DIR`, `Pnpm` for pnpm''s store or cache, `ToolCache` for `RUNNER_TOOL_CACHE`, and `Triton` for `TRITON_CACHE_DIR`. `gleaner-agent scan` tells which one a directory needs.'
                          enum:
                          - Files
                          - Trees
                          - BazelDisk
                          - GoBuild
                          - Ccache
                          - HuggingFace
                          - Cargo
                          - KvBlocks
                          - BazelRepository
                          - GoModules
                          - Gradle
                          - Maven
                          - Npm
                          - Pip
                          - Pnpm
                          - ToolCache
                          - Triton
                          type: string
                        removeEmptyDirectories:
                          description: '`removeEmptyDirectories` says whether directories go once they are empty. When unset, they go only where the layout''s program makes new ones without end, which is not the case for `Files` and `Trees`. Set it to true only if the programs that write here create a missing directory when they need it.'
                          type: boolean
                      type: object
                      x-kubernetes-validations:
                      - message: 'depth goes with layout: Trees'
                        rule: '!has(self.depth) || self.layout == ''Trees'''
                      - message: keepKnownTrees goes with the layouts Files, Trees and KvBlocks
                        rule: '!has(self.keepKnownTrees) || self.layout in [''Files'', ''Trees'', ''KvBlocks'']'
                      - message: keepCredentials goes with the layouts Files and Trees
                        rule: '!has(self.keepCredentials) || self.layout in [''Files'', ''Trees'']'
                    eviction:
                      description: '`eviction` sets the limits by which a `directory` or `store` shard removes data, and says which data is protected. When unset, or when no limit on size, age or filesystem usage is set, nothing is evicted except under a store''s tenant quotas.'
                      properties:
                        emergencyPercent:
                          default: 95
                          description: '`emergencyPercent` is the percentage of the filesystem''s space or inodes, or of a store''s `eviction.maxSize`, above which the agent runs jobs without waiting for a token. An emergency job applies only the shard''s usual limits. 100 turns emergency jobs off.'
                          format: int32
                          maximum: 100
                          minimum: 1
                          type: integer
                        headroomPercent:
                          default: 5
                          description: '`headroomPercent` is how far below a limit eviction stops, so that eviction does not start again at once. For `eviction.maxSize` the headroom is a percentage of the size at which eviction starts: 5 takes a directory from 200Gi to 190Gi. For `eviction.maxFilesystemPercent` and `eviction.maxInodePercent` the headroom is in percentage points: 5 takes 85% to 80%.'
                          format: int32
                          maximum: 90
                          minimum: 0
                          type: integer
                        maxAge:
                          description: '`maxAge` is how long an entry or blob may go unused before being evicted, as a duration such as `14d`. The duration may not be below `eviction.minAge`. When unset, nothing is evicted because of its age.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        maxFilesystemPercent:
                          description: '`maxFilesystemPercent` is the percentage of the filesystem''s space in use, as `df` counts, above which the shard evicts. A store in a bucket cannot have the limit. When unset, nothing is evicted because of the filesystem''s free space.'
                          format: int32
                          maximum: 99
                          minimum: 1
                          type: integer
                        maxInodePercent:
                          description: '`maxInodePercent` is the percentage of the filesystem''s inodes in use above which the shard evicts. Only a `directory` shard can have the limit. When unset, nothing is evicted because of inodes.'
                          format: int32
                          maximum: 99
                          minimum: 1
                          type: integer
                        maxSize:
                          description: '`maxSize` is the most space that the shard should take, as a size such as `200Gi`. A larger directory evicts its least recently used entries. A store keeps its files within the size, and starts to evict at `store.gc.fillPercent` of the size. When unset, nothing is evicted because of the shard''s own size.'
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
                          description: '`minAge` is how long an entry or blob is protected after its arrival or its last use, as a duration such as `3h`. Protected data is never removed, however full the disk is.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        pinned:
                          description: '`pinned` lists globs, relative to the shard''s `path`, for files that are never removed, such as `toolchains/**`. A glob with no `/` matches at any depth, and a glob that matches a directory pins everything inside. Only a `directory` shard can have pins. When unset, nothing is pinned.'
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
                      description: '`hook` selects the driver that runs another program''s own garbage collection under a token. A shard sets exactly one of `directory`, `trim`, `hook` and `store`.'
                      properties:
                        name:
                          description: '`name` is the name of the hook to run, which the agent''s configuration file must define.'
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                            rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                        reclaimableQuery:
                          description: '`reclaimableQuery` is a PromQL query for the bytes that the hook could reclaim on each node. A node''s series are summed. When the query is unset, or Prometheus gives no result for a node, the figure comes from the hook''s own survey.'
                          maxLength: 4096
                          minLength: 1
                          type: string
                      required:
                      - name
                      type: object
                    hotWhen:
                      description: '`hotWhen` sets the thresholds at which the shard''s disk counts as hot, which is a pressure of 80. The disk is hot when any one threshold is reached, and the agent then starts no job, except in an emergency. When unset, every threshold has its default.'
                      properties:
                        latencyMilliseconds:
                          default: 50
                          description: '`latencyMilliseconds` is the mean time per request, in milliseconds, at which the shard''s disk is hot. Latency counts only while the disk is in use for over a fifth of the time. 0 turns the threshold off.'
                          format: int32
                          maximum: 60000
                          minimum: 0
                          type: integer
                        queueDepth:
                          default: 32
                          description: '`queueDepth` is the mean number of requests in flight at which the shard''s disk is hot. 0 turns the threshold off.'
                          format: int32
                          maximum: 65536
                          minimum: 0
                          type: integer
                        stallPercent:
                          default: 50
                          description: '`stallPercent` is the I/O stall, in percent, at which the shard''s disk is hot. The stall is the share of time that the node''s tasks wait for I/O (PSI), multiplied by the share of time that the disk is in use. 0 turns the threshold off.'
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                      type: object
                    mountPoint:
                      description: '`mountPoint` is the absolute path at which the shard''s disk must be mounted, and must be the shard''s `path` or a directory above. The shard stalls unless a disk is mounted there and holds the shard''s directory. A bind mount of a directory counts, unless the directory is on the node''s root disk. When unset, the mount is not checked.'
                      maxLength: 1024
                      type: string
                      x-kubernetes-validations:
                      - message: must be an absolute path, such as /var/cache/builds
                        rule: self.startsWith('/')
                      - message: write the path without '.', '..', '//' or control characters
                        rule: '!self.matches(''//|/[.][.]?(/|$)|[[:cntrl:]]'')'
                    name:
                      description: '`name` identifies the shard template, and must be unique within the policy. The name may have lower-case letters, digits and `-`. Each CacheShard created from the template carries the name in the label `gleaner.dev/shard`.'
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                        rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                    path:
                      description: '`path` is the absolute path of the shard''s directory on the node, which the agent''s `--allow-path` must allow. A path is required, except for a hook and for a store in a bucket without `retain`. For a hook, the path names the disk whose load counts, and with no path the node''s busiest disk counts.'
                      maxLength: 1024
                      type: string
                      x-kubernetes-validations:
                      - message: must be an absolute path, such as /var/cache/builds
                        rule: self.startsWith('/')
                      - message: write the path without '.', '..', '//' or control characters
                        rule: '!self.matches(''//|/[.][.]?(/|$)|[[:cntrl:]]'')'
                    retain:
                      description: '`retain` moves to a trash the files or blobs that a source, such as a database, no longer lists. Retain works with a `store`, and with a `directory` whose layout is `Files`. When unset, no source is consulted.'
                      properties:
                        falsePositivePercent:
                          default: 10
                          description: '`falsePositivePercent` is the percentage of orphans that one cycle''s filter mistakes for listed, and so keeps until a later cycle. A lower percentage makes a larger filter, which takes more memory.'
                          format: int32
                          maximum: 50
                          minimum: 1
                          type: integer
                        interval:
                          default: 5d
                          description: '`interval` is the time from one retain cycle to the next, as a duration such as `5d`. Each cycle reads the source once, and gives the shard a new filter of live keys.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        keyPattern:
                          description: '`keyPattern` is a regular expression that finds a file''s key, and must match the whole of the file''s path below the shard''s `path`. The key is the capture groups joined together, or the whole match if there are no groups. A file that does not match is kept. When unset, the key is the file''s name, or the last part of a blob''s URL.'
                          maxLength: 512
                          minLength: 1
                          type: string
                        maxMissingPercent:
                          default: 5
                          description: '`maxMissingPercent` is the largest percentage of the shard''s listed keys that may match no file, while as many files match no key, before a sweep waits for approval. Such pairs suggest that the source spells keys another way. The percentage must cover the rows that are written ahead of their files. 100 turns this check off.'
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                        maxRemovePercent:
                          default: 50
                          description: '`maxRemovePercent` is the largest percentage of the shard, by files or by bytes, that may be missing from the source''s listing before a sweep waits for approval. A sweep also waits if the listing matches little better than chance. Only 100 turns both of these checks off.'
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                        skewMargin:
                          default: 3d
                          description: '`skewMargin` is a safety margin before the source''s snapshot, as a duration such as `3d`. A file or blob that was written or used within the margin, or after the snapshot, is kept even if not listed. The margin should cover the time from writing a file to recording its key in the source.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        source:
                          description: '`source` names the database or web server that lists the live keys. The controller must define a source by the same name, with `--retain-source`.'
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: use lower-case letters, digits and '-', and start and end with a letter or digit
                            rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                        trashFor:
                          default: 7d
                          description: '`trashFor` is the shortest time that swept files and blobs stay in the trash, from where they can be restored, as a duration such as `7d`. Each is deleted for good only once a later cycle has also found it unlisted.'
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
                      description: '`store` selects the driver that serves Gleaner''s own build cache over HTTP and gRPC, and collects the cache''s garbage. The limits are in the shard''s `eviction`. A shard sets exactly one of `directory`, `trim`, `hook` and `store`.'
                      properties:
                        bucket:
                          description: '`bucket` names the S3 bucket in which the store keeps its blobs. The agent''s configuration file must define a bucket by the same name. When unset, the blobs are on the node''s disk, under the shard''s `path`.'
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
                          description: '`gc` sets when and how fast the store evicts, compacts and verifies its blobs. A store in a bucket has no segments, and uses only `gc.fillPercent` and `gc.maxRate`.'
                          properties:
                            choice:
                              default: CostBenefit
                              description: '`choice` says which segment the store compacts next. `Greedy` picks the segment with the largest share of garbage. `CostBenefit` also favours older segments, whose garbage has stopped growing.'
                              enum:
                              - Greedy
                              - CostBenefit
                              type: string
                            compactPercent:
                              default: 90
                              description: '`compactPercent` is the percentage of `eviction.maxSize` that the store''s files, garbage included, may take before the store starts to compact. The remaining space absorbs writes while the shard waits for a token. Without a `maxSize`, the percentage is of the filesystem''s size.'
                              format: int32
                              maximum: 99
                              minimum: 20
                              type: integer
                            fillPercent:
                              default: 75
                              description: '`fillPercent` is the percentage of `eviction.maxSize` that live blobs may take before the store starts to evict. The remaining space holds garbage until compaction, so the value must be below `gc.compactPercent`. Without a `maxSize`, the field has no effect.'
                              format: int32
                              maximum: 90
                              minimum: 10
                              type: integer
                            maxRate:
                              description: '`maxRate` is the most data that a job copies or verifies per second, for each token that the job holds, as a size such as `100Mi`. A rate below `1Ki` counts as `1Ki`. When unset, the rate has no limit.'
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
                              description: '`patrolInterval` is the time from one patrol to the next, as a duration such as `7d`. A patrol reads every blob and verifies its checksums. `0s` counts as `1s`.'
                              maxLength: 40
                              type: string
                              x-kubernetes-validations:
                              - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                                messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                                rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                            rotateAfter:
                              default: 90d
                              description: '`rotateAfter` is the age at which a segment is rewritten even without garbage, as a duration such as `90d`. A duration below `1m` counts as `1m`.'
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
                          description: When `hintedHandoff` is true, the store remembers the writes that another member of the pool missed, and delivers the writes in a job once the member is back. Hinted handoff needs `store.scope` to be `Pool`.
                          type: boolean
                        idleTimeout:
                          default: 2m
                          description: '`idleTimeout` is how long a connection may make no progress before the store closes the connection, as a duration such as `2m`. `0s` counts as `1s`.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        maxBlobSize:
                          default: 4Gi
                          description: '`maxBlobSize` is the largest blob that the store accepts, as a size such as `4Gi`. The store also refuses a blob that is larger than half of `eviction.maxSize`.'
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
                          description: '`maxConnections` is the most client connections that the store keeps open. Further connections are refused at once, with HTTP status 503.'
                          format: int32
                          maximum: 1000000
                          minimum: 1
                          type: integer
                        memory:
                          description: '`memory` is the size of the store''s memory tier, which keeps copies of small blobs, as a size such as `256Mi`. When unset, the size is `64Mi`, and 0 turns the tier off. A store in a bucket has no memory tier, and may not set the field.'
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
                          description: '`order` says which blobs the store evicts first. `Lru` evicts the least recently used. `Lfu` evicts the least frequently used, and halves a blob''s count of uses for each day without a use.'
                          enum:
                          - Lru
                          - Lfu
                          type: string
                        port:
                          default: 8080
                          description: '`port` is the TCP port on which the store serves both HTTP and gRPC. With 0 the store takes any free port, which the CacheShard''s `status.store.address` then shows.'
                          format: int32
                          maximum: 65535
                          minimum: 0
                          type: integer
                        rebalance:
                          default: Lazy
                          description: '`rebalance` says how blobs reach their new owners when members join or leave the pool. `Lazy` moves a blob only when a client reads the blob. `Active` also moves all the other blobs, in jobs that take tokens, and needs `store.scope` to be `Pool`.'
                          enum:
                          - Lazy
                          - Active
                          type: string
                        replicas:
                          default: 1
                          description: '`replicas` is how many members of the pool hold a copy of each blob. A value above 1 needs `store.scope` to be `Pool`.'
                          format: int32
                          maximum: 8
                          minimum: 1
                          type: integer
                        scope:
                          default: Pool
                          description: '`scope` says whether stores on different nodes act together. With `Pool`, the stores of one shard template are one cache, and any member answers for any key. With `Node`, each store is a separate cache.'
                          enum:
                          - Pool
                          - Node
                          type: string
                        tenants:
                          description: '`tenants` sets limits for individual tenants of the store. A tenant is the first part of a blob''s URL prefix or gRPC instance name. A tenant that is not listed has no limits of its own.'
                          items:
                            description: Each item of `tenants` sets the limits of one tenant.
                            properties:
                              name:
                                description: '`name` is the tenant to limit: the first part of a URL prefix or gRPC instance name, with no `/`. The empty name is the tenant of keys that have no prefix.'
                                maxLength: 128
                                type: string
                                x-kubernetes-validations:
                                - message: 'a tenant is the first part of a prefix: leave out the ''/'' and what follows it'
                                  rule: '!self.contains(''/'')'
                              quota:
                                description: '`quota` is the most that the tenant may hold in each store, as a size such as `50Gi`. The tenant''s own blobs are evicted above 90% of the quota, and a write that would exceed the quota is refused. When unset, the tenant has no quota.'
                                maxLength: 32
                                x-kubernetes-int-or-string: true
                                x-kubernetes-validations:
                                - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                                  messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                                  rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                                - message: 'must be above zero: leave the field out for no limit'
                                  rule: 'string(self) != self ? self > 0 : !self.matches(''^[0.]+([^0-9.].*)?$'')'
                              shards:
                                description: '`shards` is how many members of the pool the tenant''s blobs are confined to. A number below `store.replicas` counts as `store.replicas`. When unset, the tenant''s blobs are spread over every member.'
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
                          description: '`writeQuorum` is how many replicas must take a write before the write is acknowledged, and may not exceed `store.replicas`. When unset, the quorum is the smallest majority of the replicas.'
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
                      description: '`trim` selects the driver that tells the SSD under the shard''s `path` which blocks are free. A shard sets exactly one of `directory`, `trim`, `hook` and `store`.'
                      properties:
                        maxInterval:
                          default: 7d
                          description: '`maxInterval` is the time after one trim pass at which the next is due, however little was freed, as a duration such as `7d`.'
                          maxLength: 40
                          type: string
                          x-kubernetes-validations:
                          - message: 'not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'
                            messageExpression: 'self.matches(''^ *[0-9]{1,4} *((?i:[wdhs][a-z]*|min[a-z]*)|m) *$'') ? ''not a duration: write %s%s''.format([self.find(''[0-9]+''), self.find(''[A-Za-z]'').lowerAscii()]) : ''not a duration: write whole numbers with w, d, h, m or s, largest first, such as 1d12h'''
                            rule: (self != '' && self.matches('^(?:([0-9]{1,9})w)?(?:([0-9]{1,9})d)?(?:([0-9]{1,9})h)?(?:([0-9]{1,9})m)?(?:([0-9]{1,9})s)?$'))
                        minExtent:
                          description: '`minExtent` is the shortest run of free space that a trim pass discards, as a size such as `64Ki`. It is the `--minimum` of `fstrim`. When unset it is 0, except on XFS before Linux 6.6, where it is `1Mi` because writes wait for the discards there.'
                          maxLength: 32
                          x-kubernetes-int-or-string: true
                          x-kubernetes-validations:
                          - message: 'not a size: write a Kubernetes quantity such as 200Gi or 1.5T'
                            messageExpression: 'self.matches(''^ *[0-9]+([.][0-9]+)? *[KMGTPkmgtp]'') ? ''not a size: write %s%si''.format([self.find(''[0-9.]+''), self.find(''[A-Za-z]'').upperAscii()]) : ''not a size: write a Kubernetes quantity such as 200Gi or 1.5T'''
                            rule: string(self) != self || self.matches('^([0-9]{1,19})(?:[.]([0-9]{1,9}))?([KMGTPE]i|[kMGTPE]|[eE][0-9]{1,2})?$')
                          - message: must not be negative
                            rule: string(self) == self || self >= 0
                        minFreed:
                          default: 1Gi
                          description: '`minFreed` is how much space must have been freed on the filesystem to make a trim pass due, as a size such as `1Gi`. Any eviction by Gleaner on the filesystem makes a pass due, however small.'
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
                          description: '`minInterval` is the shortest time after one trim pass before freed space makes another due, as a duration such as `1h`. A pass that is due by `trim.maxInterval`, or requested with the annotation `gleaner.dev/run-now`, does not wait.'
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
                description: '`signals` replaces the PromQL queries that tell the controller how busy each node''s disks are. The queries run at every `scheduling.rescoreInterval`, if the controller has a `--prometheus-url`. When unset, the default queries read node_exporter''s metrics and the agent''s.'
                properties:
                  latency:
                    description: '`latency` is a PromQL query for the mean time per disk request, in seconds, by node and `device`. Each shard compares the result with its `hotWhen.latencyMilliseconds`. When unset, the default query reads node_exporter. The empty string turns the signal off.'
                    maxLength: 4096
                    type: string
                  nodeLabel:
                    description: '`nodeLabel` names the Prometheus label whose value is a Node''s name or address. The controller tries the named label first, then `node`, then `instance`. When unset, only `node` and `instance` are tried.'
                    maxLength: 128
                    minLength: 1
                    type: string
                  pressure:
                    description: '`pressure` is a PromQL query for any measure of a node''s load, from 0 to 1, where 0.8 and above is hot. When unset, the default query reads the agent''s metric `gleaner_shard_pressure_ratio`. The empty string turns the signal off.'
                    maxLength: 4096
                    type: string
                  queueDepth:
                    description: '`queueDepth` is a PromQL query for the mean number of disk requests in flight, by node and `device`. Each shard compares the result with its `hotWhen.queueDepth`. When unset, the default query reads node_exporter. The empty string turns the signal off.'
                    maxLength: 4096
                    type: string
                  stall:
                    description: '`stall` is a PromQL query for the share of time, from 0 to 1, that tasks wait for I/O, by node and `device`. Each shard compares the result with its `hotWhen.stallPercent`. When unset, the default query reads node_exporter. The empty string turns the signal off.'
                    maxLength: 4096
                    type: string
                type: object
              suspend:
                default: false
                description: When `suspend` is true, the policy's shards run no jobs, even in an emergency. Surveys go on, and stores go on serving.
                type: boolean
            required:
            - nodeSelector
            - shards
            type: object
          status:
            default:
              observedGeneration: -1
            description: '`status` is the controller''s latest report on the policy and its shards.'
            properties:
              activeJobs:
                default: 0
                description: '`activeJobs` is the number of the policy''s shards that hold a token for a job.'
                format: int32
                type: integer
              conditions:
                description: '`conditions` says whether the policy works. `Ready` is true while the policy works, which includes waiting for a token or a window. `Reconciling` is true while the policy is expected to become ready without help, and `Stalled` is true when a person must change something. Any further conditions are warnings.'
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
                description: '`display` holds the policy''s used, reclaimable and reclaimed sizes as rounded text, for the columns of `kubectl get`.'
                properties:
                  reclaimable:
                    description: '`reclaimable` is `status.reclaimableBytes` as rounded text, such as `1.5 GiB`.'
                    maxLength: 16
                    type: string
                  reclaimed:
                    description: '`reclaimed` is `status.reclaimedBytes` as rounded text, such as `1.5 GiB`.'
                    maxLength: 16
                    type: string
                  used:
                    description: '`used` is `status.usedBytes` as rounded text, such as `1.5 GiB`.'
                    maxLength: 16
                    type: string
                required:
                - reclaimable
                - reclaimed
                - used
                type: object
              nodes:
                default: 0
                description: '`nodes` is the number of nodes that have a CacheShard under the policy.'
                format: int32
                type: integer
              observedGeneration:
                default: -1
                description: '`observedGeneration` is the `metadata.generation` of the policy that the status describes. The value is -1 until the controller first reports.'
                format: int64
                type: integer
              ranking:
                description: '`ranking` lists the policy''s best-scored shards that have work, best first, up to twenty.'
                items:
                  description: Each item of the ranking describes one shard that has work.
                  properties:
                    node:
                      description: '`node` is the name of the ranked shard''s node.'
                      maxLength: 253
                      type: string
                    pressurePercent:
                      description: '`pressurePercent` says how busy the shard''s disk is, from 0 to 100, where 80 and above is hot. The field is absent when the disk has no signal.'
                      format: int32
                      type: integer
                    reclaimableBytes:
                      description: '`reclaimableBytes` is the space that the shard could give back now, in bytes.'
                      format: int64
                      type: integer
                    score:
                      description: '`score` says how much the shard deserves the next token, from 0 (least) to 1000 (most).'
                      format: int32
                      type: integer
                    shard:
                      description: '`shard` is the name of the ranked CacheShard.'
                      maxLength: 253
                      type: string
                    state:
                      description: '`state` is `Working` if the shard holds a token. Otherwise `state` is the reason that the shard holds none, such as `Hot` or `NoTokens`.'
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
                description: '`reclaimableBytes` is the space that the policy''s shards could give back now, in bytes, summed over all nodes. Trim shards count only if the policy does nothing but trim.'
                format: int64
                type: integer
              reclaimedBytes:
                default: 0
                description: '`reclaimedBytes` is the space that the policy''s existing shards have given back, in bytes, so the sum falls when a CacheShard is deleted. Trim shards count only if the policy does nothing but trim.'
                format: int64
                type: integer
              retain:
                description: '`retain` describes the latest retain cycle of each source that the policy''s shards name. The field is absent if no shard uses retain.'
                items:
                  description: Each item of `retain` describes the latest cycle of one source. A cycle reads the source once, and builds a filter for each shard that is due, whichever policy the shard is under.
                  properties:
                    buildMilliseconds:
                      description: '`buildMilliseconds` is how long the cycle took to read the source and build every filter, in milliseconds. The value is 0 until the filters are built.'
                      format: int64
                      type: integer
                    filterBytes:
                      description: '`filterBytes` is the total size of the filters that the cycle has built, in bytes.'
                      format: int64
                      type: integer
                    keys:
                      description: '`keys` is the number of keys that the cycle has read from the source so far.'
                      format: int64
                      type: integer
                    message:
                      description: '`message` says why the cycle failed. The field is absent unless the cycle has failed.'
                      maxLength: 1024
                      type: string
                    phase:
                      description: '`phase` says how far the cycle has got. `Waiting`: no cycle has begun. `Reading`: the controller is reading keys from the source. `Building`: the workers are building filters. `Publishing`: the controller is announcing the filters to the shards. `Complete`: the cycle has ended, although some shards may have been skipped. `Failed`: the cycle was given up.'
                      enum:
                      - Waiting
                      - Reading
                      - Building
                      - Publishing
                      - Complete
                      - Failed
                      type: string
                    published:
                      description: '`published` is the number of shards that the cycle has given a filter, across all policies.'
                      format: int32
                      type: integer
                    session:
                      description: '`session` is the cycle''s unique name, which each shard that gets a filter shows in its own `status.retain.session`. The field is absent until a cycle has begun.'
                      maxLength: 64
                      type: string
                    shards:
                      additionalProperties:
                        format: int32
                        type: integer
                      description: '`shards` counts this policy''s shards that use the source. Each key is a value of a CacheShard''s `status.retain.state`, such as `Swept`, and each value is a number of shards.'
                      maxProperties: 16
                      type: object
                    skipped:
                      description: '`skipped` is the number of shards that were due for a filter and got none from the cycle, across all policies.'
                      format: int32
                      type: integer
                    skippedNodes:
                      description: '`skippedNodes` gives the node and the reason for each of the first twenty shards that got no filter from the cycle.'
                      items:
                        description: Each item of `skippedNodes` describes one shard that got no filter from the cycle.
                        properties:
                          node:
                            description: '`node` is the name of the node whose shard got no filter.'
                            maxLength: 253
                            type: string
                          reason:
                            description: '`reason` is a message that says why the shard got no filter.'
                            maxLength: 1024
                            type: string
                        required:
                        - node
                        - reason
                        type: object
                      maxItems: 20
                      type: array
                    source:
                      description: '`source` is the name of the retain source that the cycle reads.'
                      maxLength: 63
                      type: string
                    startTime:
                      description: '`startTime` is when the cycle began. The field is absent until a cycle has begun.'
                      format: date-time
                      type: string
                    unusedKeys:
                      description: '`unusedKeys` is the number of keys that the source listed for nodes which take no part in the cycle.'
                      format: int64
                      type: integer
                    workers:
                      description: '`workers` is the number of retain workers that build the cycle''s filters. Where no workers are deployed, the controller builds the filters and counts as one worker.'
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
                description: '`scoreboard` names the ConfigMap, as NAMESPACE/NAME, that holds the policy''s whole ranking. `gleaner status` and `gleaner explain` read the ConfigMap.'
                maxLength: 317
                type: string
              shards:
                default: 0
                description: '`shards` is the number of CacheShards under the policy.'
                format: int32
                type: integer
              signalSource:
                description: '`signalSource` says where the controller gets each disk''s pressure. `Prometheus` means from the policy''s queries. `Agents` means from the shards'' statuses, because Prometheus is not configured or has failed, or every signal is turned off. The field is absent before the first reading, and while Prometheus refuses a query as invalid.'
                enum:
                - Prometheus
                - Agents
                type: string
              skipped:
                additionalProperties:
                  format: int32
                  type: integer
                description: '`skipped` counts the policy''s shards that hold no token. Each key is a reason, such as `Hot` or `NothingToReclaim`, and each value is a number of shards.'
                maxProperties: 32
                type: object
              usedBytes:
                default: 0
                description: '`usedBytes` is the space that the policy''s shards take, in bytes, summed over all nodes.'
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
