---
# Generated from the Rust types by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cacheshards.gleaner.dev
spec:
  group: gleaner.dev
  names:
    categories:
    - gleaner
    kind: CacheShard
    plural: cacheshards
    shortNames:
    - shard
    - shards
    singular: cacheshard
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.nodeName
      name: Node
      type: string
    - jsonPath: .spec.policy
      name: Policy
      priority: 1
      type: string
    - jsonPath: .spec.path
      name: Path
      priority: 1
      type: string
    - jsonPath: .status.display.used
      name: Used
      type: string
    - jsonPath: .status.display.reclaimable
      name: Reclaimable
      type: string
    - jsonPath: .status.display.reclaimed
      name: Reclaimed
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
        description: A CacheShard is one thing that Gleaner manages on one node, such as a cache directory. The controller creates one for each shard template of a GcPolicy and each node that the policy selects.
        properties:
          spec:
            description: '`spec` says what to manage on which node, and sets exactly one driver: `directory`, `trim`, `hook` or `store`. If a GcPolicy created the shard, the controller overwrites any edit to the spec.'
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
              dryRun:
                default: false
                description: When `dryRun` is true, the shard takes tokens and reports what its jobs would reclaim, but no job changes anything. In a shard that a GcPolicy created, the controller copies `dryRun` from the policy.
                type: boolean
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
              nodeName:
                description: '`nodeName` is the name of the node that the shard is on. The name cannot be changed after the CacheShard is created.'
                maxLength: 253
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: 'nodeName cannot be changed: create a new CacheShard'
                  rule: self == oldSelf
              observe:
                default: false
                description: When `observe` is true, the shard is surveyed and scored, but gets no token and runs no jobs. In a shard that a GcPolicy created, the controller sets `observe` if the policy's mode is `Observe`.
                type: boolean
              path:
                description: '`path` is the absolute path of the shard''s directory on the node, which the agent''s `--allow-path` must allow. A path is required, except for a hook and for a store in a bucket without `retain`. For a hook, the path names the disk whose load counts, and with no path the node''s busiest disk counts.'
                maxLength: 1024
                type: string
                x-kubernetes-validations:
                - message: must be an absolute path, such as /var/cache/builds
                  rule: self.startsWith('/')
                - message: write the path without '.', '..', '//' or control characters
                  rule: '!self.matches(''//|/[.][.]?(/|$)|[[:cntrl:]]'')'
              policy:
                description: '`policy` names the GcPolicy whose budgets and scheduling apply to the shard. When unset, the shard has the default scheduling, and shares one budget with all other shards that name no policy.'
                maxLength: 63
                minLength: 1
                type: string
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
              suspend:
                default: false
                description: When `suspend` is true, the shard runs no jobs, even in an emergency. Surveys go on, and a store goes on serving. In a shard that a GcPolicy created, the controller sets `suspend` if the policy is suspended or the node has opted out.
                type: boolean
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
            - nodeName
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
          status:
            default:
              observedGeneration: -1
            description: '`status` is the latest report on the shard from the node''s agent. The agent writes only changes that matter, so sizes may lag by a few percent.'
            properties:
              activeJobs:
                default: 0
                description: '`activeJobs` is the number of jobs running on the shard, which is 0 or 1.'
                format: int32
                type: integer
              agent:
                description: '`agent` identifies the agent process that wrote the status. The value changes whenever the agent restarts.'
                maxLength: 64
                type: string
              claim:
                description: '`claim` is the agent''s answer to the latest token that the controller offered to the shard. The field is absent until the current agent process has answered a token.'
                properties:
                  heartbeat:
                    description: '`heartbeat` is a counter that the agent raises while holding the token, to show that the agent is alive. The controller revokes the token if the counter stops.'
                    format: int32
                    type: integer
                  outcome:
                    description: '`outcome` says how the job ended, and gives the token back. The field is absent while the agent holds the token. `Finished` means that the job did its share of the work. `Hot` means that the disk was hot, or stayed hot through a pause. `Locked` means that another program held the cache''s lock. `Interrupted` means that the token was revoked or expired, the spec changed, the work was gone, or the agent was stopping. `Failed` means that the job met an error.'
                    enum:
                    - Finished
                    - Hot
                    - Locked
                    - Interrupted
                    - Failed
                    type: string
                  token:
                    description: '`token` is the ID of the token that the agent is answering, as written in the node''s Lease.'
                    format: int64
                    type: integer
                required:
                - heartbeat
                - token
                type: object
              conditions:
                description: '`conditions` says whether the shard works. `Ready` is true while the shard works, which includes waiting for a token. `Reconciling` is true while the shard is expected to become ready without help, and `Stalled` is true when a person must change something. Any further conditions are warnings.'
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
              devices:
                description: '`devices` lists the block devices under the shard, by the names that node_exporter uses. The controller picks the shard''s Prometheus series by the device names.'
                items:
                  maxLength: 64
                  type: string
                maxItems: 64
                type: array
              display:
                description: '`display` holds the shard''s used, reclaimable and reclaimed sizes as rounded text, for the columns of `kubectl get`.'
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
              filesystem:
                description: '`filesystem` gives the size and the free space of the filesystem that holds the shard. The field is absent for a hook, and for a store in a bucket.'
                properties:
                  availableBytes:
                    description: '`availableBytes` is the space on the filesystem that an unprivileged program may still write, in bytes.'
                    format: int64
                    type: integer
                  capacityBytes:
                    description: '`capacityBytes` is the filesystem''s size, in bytes: the used space plus the available space, as `df` counts.'
                    format: int64
                    type: integer
                required:
                - availableBytes
                - capacityBytes
                type: object
              guarantee:
                description: '`guarantee` is a sentence that says which kinds of use the agent can see on the shard, and so what `eviction.minAge` protects. The field is absent for a `trim` or `hook` shard.'
                maxLength: 1024
                type: string
              handledRunRequest:
                description: '`handledRunRequest` is the latest value of the annotation `gleaner.dev/run-now` that the shard has finished serving. If both the shard and its policy have had the annotation, the field holds both values, separated by a space. The field is absent until a run has been requested.'
                maxLength: 256
                type: string
              heldPath:
                description: '`heldPath` is the path that the agent has opened for the shard, and is absent if the agent has opened none. A `directory` or `store` shard has its held path to itself, and another such shard with an overlapping path stalls.'
                maxLength: 1024
                type: string
              lastCompletionTime:
                description: '`lastCompletionTime` is when a job last finished all of the shard''s work. The field is absent until a job has done so.'
                format: date-time
                type: string
              nextJob:
                description: '`nextJob` estimates what the shard''s next job would free and cost, and the controller scores the shard by the estimate. The field is absent when the shard has nothing to do.'
                properties:
                  costPercent:
                    description: '`costPercent` is what the next job costs the fleet, as a percentage of plain local work. The cost is above 100 for replicated or erasure-coded data, which lowers the shard''s score.'
                    format: int32
                    type: integer
                  divisible:
                    description: '`divisible` is true if a heavy job can be cut down to run on one token. Otherwise a heavy job waits for two tokens, or takes the whole of a budget of one.'
                    type: boolean
                  freeBytes:
                    description: '`freeBytes` is the space that the next job would free, in bytes.'
                    format: int64
                    type: integer
                  loadPercent:
                    default: 50
                    description: '`loadPercent` is the pressure, from 0 to 100, that one of the shard''s jobs added to the disk when last measured. The value is 50 until a job has been measured.'
                    format: int32
                    type: integer
                  size:
                    description: '`size` says how the controller budgets the next job. A `Light` job takes one token and starts no cooldown. A `Medium` job takes one token, and a `Heavy` job up to two. Both start the node''s `scheduling.cooldown`.'
                    enum:
                    - Light
                    - Medium
                    - Heavy
                    type: string
                  workMilliseconds:
                    description: '`workMilliseconds` is how long the next job would take on an idle disk, in milliseconds.'
                    format: int64
                    type: integer
                required:
                - costPercent
                - divisible
                - freeBytes
                - size
                - workMilliseconds
                type: object
              observedGeneration:
                default: -1
                description: '`observedGeneration` is the `metadata.generation` of the CacheShard that the status describes. The value is -1 until an agent first reports.'
                format: int64
                type: integer
              pressurePercent:
                description: '`pressurePercent` says how busy the agent finds the shard''s disk, from 0 to 100, where 80 and above is hot. The value is kept up to date only while the shard has work, and is absent when the agent has no reading.'
                format: int32
                type: integer
              protectedBytes:
                default: 0
                description: '`protectedBytes` is the size of the shard''s data that may not be evicted, in bytes. Data is protected while pinned, in use, used within `eviction.minAge`, or in a store''s trash.'
                format: int64
                type: integer
              reclaimableBytes:
                default: 0
                description: '`reclaimableBytes` is the space that the shard''s jobs would give back now, in bytes, under the shard''s limits.'
                format: int64
                type: integer
              reclaimedBytes:
                default: 0
                description: '`reclaimedBytes` is the space that the shard''s jobs have given back since the CacheShard was created, in bytes.'
                format: int64
                type: integer
              retain:
                description: '`retain` says what the shard is doing with its retain filter, and what is in the shard''s trash. The field is absent if the shard does not use retain.'
                properties:
                  approval:
                    description: '`approval` is the value to give the CacheShard''s annotation `gleaner.dev/approve-retain` in order to let the sweep go ahead. The field is present only while the sweep waits for approval.'
                    maxLength: 128
                    type: string
                  checkedSession:
                    description: '`checkedSession` names the latest retain cycle whose filter had no more of the trash than false positives explain. The value has the form of `approval`. The agent keeps that finding here, because it cannot be made again once jobs have deleted the rest of the trash.'
                    maxLength: 128
                    type: string
                  directoryId:
                    description: '`directoryId` is a hash of the identity of the shard''s directory. Two nodes that report the same value may have mounted one directory, so the controller has each of them check for the other''s files.'
                    maxLength: 32
                    type: string
                  handledRestore:
                    description: '`handledRestore` is the latest value of the CacheShard''s annotation `gleaner.dev/restore` for which the agent has restored the trash. The field is absent if there has been no restore.'
                    maxLength: 256
                    type: string
                  heldFiles:
                    default: 0
                    description: '`heldFiles` is the number of files or blobs in the trash that are not deleted because they are pinned, or because the current filter has their keys. About `falsePositivePercent` of the trash is held by chance, until the next cycle.'
                    format: int64
                    type: integer
                  missingKeySample:
                    description: '`missingKeySample` names some of the listed keys that match no file or blob. The agent finds them among a small sample of the listing, so the field can be absent although `missingKeys` is not 0.'
                    items:
                      maxLength: 256
                      type: string
                    maxItems: 10
                    type: array
                  missingKeys:
                    default: 0
                    description: '`missingKeys` is an estimate of how many of the keys that are listed for the shard match no file or blob.'
                    format: int64
                    type: integer
                  observedFilter:
                    description: '`observedFilter` is a hash of the filter of `observedSession`. An approval for that cycle also holds for the cycle that follows the dry run, if the listing has not changed.'
                    maxLength: 32
                    type: string
                  observedSession:
                    description: '`observedSession` names the latest retain cycle whose result the shard showed in a dry run or while observing. No job uses that cycle''s filter, because the source may have been corrected since.'
                    maxLength: 64
                    type: string
                  orphanBytes:
                    description: '`orphanBytes` is the size of the files or blobs that are still to be moved to the trash, in bytes.'
                    format: int64
                    type: integer
                  orphanSample:
                    description: '`orphanSample` names up to ten of the orphans, drawn evenly from all of them. The command `gleaner-agent orphans` prints the whole list. The field is absent once the sweep is over.'
                    items:
                      maxLength: 256
                      type: string
                    maxItems: 10
                    type: array
                  orphans:
                    description: '`orphans` is the number of files or blobs that the current filter does not list and that are still to be moved to the trash. The number is 0 until the agent has counted the whole shard.'
                    format: int64
                    type: integer
                  revokedSession:
                    description: '`revokedSession` names the retain cycle that was current when the trash was last restored. The shard never uses the named cycle''s filter again. The field is absent if there has been no restore.'
                    maxLength: 64
                    type: string
                  session:
                    description: '`session` names the retain cycle whose filter the shard has, or has refused. The field is absent until a filter has been published for the shard.'
                    maxLength: 64
                    type: string
                  state:
                    description: '`state` says what retain is doing on the shard. `NoFilter`: the shard has no filter yet. `Refused`: the filter could not be fetched, is not trusted or is too old. `Counting`: the agent is counting orphans. `Counted`: the count is complete, and nothing is moved because the shard is in a dry run, observing or suspended. `NeedsApproval`: the sweep would remove too much or the listing does not seem to match, and a person must decide. `Sweeping`: jobs are moving orphans to the trash. `Swept`: the sweep is over, or found no orphans. `Restoring`: the trash is being restored. `Restored`: a restore has ended, and the shard waits for a new filter.'
                    enum:
                    - NoFilter
                    - Refused
                    - Counting
                    - Counted
                    - NeedsApproval
                    - Sweeping
                    - Swept
                    - Restoring
                    - Restored
                    type: string
                  trashBytes:
                    description: '`trashBytes` is the size of the files or blobs in the shard''s trash, in bytes.'
                    format: int64
                    type: integer
                  trashFiles:
                    description: '`trashFiles` is the number of files or blobs in the shard''s trash.'
                    format: int64
                    type: integer
                  unrestoredFiles:
                    default: 0
                    description: '`unrestoredFiles` is the number of files or blobs that the last restore had to leave in the trash. The trash is not emptied while any are left and the annotation `gleaner.dev/restore` remains.'
                    format: int64
                    type: integer
                required:
                - orphanBytes
                - orphans
                - state
                - trashBytes
                - trashFiles
                type: object
              store:
                description: '`store` gives the address and the contents of a `store` shard. The field is absent for other drivers, and until the store is serving.'
                properties:
                  address:
                    description: '`address` is the IP address and port at which clients and peers reach the store.'
                    maxLength: 64
                    type: string
                  blobs:
                    description: '`blobs` is the number of blobs in the store on this node.'
                    format: int64
                    type: integer
                  capacityBytes:
                    description: '`capacityBytes` is the most that the store may hold, in bytes, and is the store''s weight when a pool places keys. The capacity is `eviction.maxSize`, or roughly the filesystem''s size if the filesystem is smaller or no `maxSize` is set. A store in a bucket with no `maxSize` reports 1 EiB.'
                    format: int64
                    type: integer
                  logicalBytes:
                    description: '`logicalBytes` is the size of the store''s blobs divided by the number of replicas, in bytes. The sum over a pool estimates the pool''s contents with each blob counted once.'
                    format: int64
                    type: integer
                  physicalBytes:
                    description: '`physicalBytes` is the size of the blobs in the store on this node, in bytes, not counting garbage.'
                    format: int64
                    type: integer
                  rebalancedFor:
                    description: '`rebalancedFor` is a hash of the pool''s members and placement settings at the time when the store last finished rebalancing. The field is absent until the store has rebalanced with `store.rebalance: Active`.'
                    maxLength: 64
                    type: string
                  tenants:
                    description: '`tenants` lists the tenants that hold the most bytes in the store on this node, largest first, up to sixteen.'
                    items:
                      description: Each item of `tenants` says how much one tenant holds in the store on this node.
                      properties:
                        blobs:
                          description: '`blobs` is the number of the tenant''s blobs in the store on this node.'
                          format: int64
                          type: integer
                        bytes:
                          description: '`bytes` is the size of the tenant''s blobs in the store on this node, in bytes, including their keys and checksums.'
                          format: int64
                          type: integer
                        name:
                          description: '`name` is the tenant''s name. The empty name is the tenant of keys that have no prefix.'
                          maxLength: 128
                          type: string
                      required:
                      - blobs
                      - bytes
                      - name
                      type: object
                    maxItems: 16
                    type: array
                required:
                - address
                - blobs
                - capacityBytes
                - logicalBytes
                - physicalBytes
                type: object
              trim:
                description: '`trim` records the progress of a `trim` shard, so that a pass resumes after a restart. The field is absent for other drivers.'
                properties:
                  evicted:
                    description: '`evicted` is true if Gleaner has evicted data on the filesystem since the latest trim pass began, which makes another pass due.'
                    type: boolean
                  freedBytes:
                    description: '`freedBytes` is the agent''s estimate of the space freed on the filesystem since the last completed trim pass began, in bytes.'
                    format: int64
                    type: integer
                  offsetBytes:
                    description: '`offsetBytes` is the offset in the filesystem, in bytes, at which the next slice of the current trim pass starts. The field is absent between passes.'
                    format: int64
                    type: integer
                required:
                - evicted
                - freedBytes
                type: object
              unrecognizedBytes:
                default: 0
                description: '`unrecognizedBytes` is the size of the files that do not fit the shard''s `directory.layout`, in bytes. Such files are never evicted.'
                format: int64
                type: integer
              usedBytes:
                default: 0
                description: '`usedBytes` is the space allocated to the shard''s data, in bytes.'
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: CacheShard
        type: object
    selectableFields:
    - jsonPath: .spec.nodeName
    - jsonPath: .spec.policy
    served: true
    storage: true
    subresources:
      status: {}
