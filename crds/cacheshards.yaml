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
        description: A CacheShard is one thing that Gleaner looks after on one node. A GcPolicy stamps them out.
        properties:
          spec:
            description: One thing to look after on one node.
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
              dryRun:
                default: false
                description: Takes tokens and reports, but changes nothing.
                type: boolean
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
              nodeName:
                description: The node. It cannot be changed.
                maxLength: 253
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: 'nodeName cannot be changed: create a new CacheShard'
                  rule: self == oldSelf
              observe:
                default: false
                description: Surveys and scores, but runs no job.
                type: boolean
              path:
                description: The directory on the node. For a hook it is optional, and names the disk whose load counts.
                maxLength: 1024
                type: string
                x-kubernetes-validations:
                - message: must be an absolute path, such as /var/cache/builds
                  rule: self.startsWith('/')
                - message: write the path without '.', '..', '//' or control characters
                  rule: '!self.matches(''//|/[.][.]?(/|$)|[[:cntrl:]]'')'
              policy:
                description: The GcPolicy that schedules it. Shards with none share one budget, with the default scheduling.
                maxLength: 63
                minLength: 1
                type: string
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
              suspend:
                default: false
                description: Stops all jobs, emergency ones too.
                type: boolean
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
            description: What the node's agent last saw. It writes only changes that matter, so sizes may lag by a few percent.
            properties:
              activeJobs:
                default: 0
                description: Jobs running now.
                format: int32
                type: integer
              agent:
                description: The agent process that wrote this status.
                maxLength: 64
                type: string
              claim:
                description: That process's answer to the latest token.
                properties:
                  heartbeat:
                    description: Rises while the job runs, to show that the agent is alive.
                    format: int32
                    type: integer
                  outcome:
                    description: How the job ended. Setting it gives the token back.
                    enum:
                    - Finished
                    - Hot
                    - Locked
                    - Interrupted
                    - Failed
                    type: string
                  token:
                    description: The token's id.
                    format: int64
                    type: integer
                required:
                - heartbeat
                - token
                type: object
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
              devices:
                description: The block devices under the shard, as node_exporter names them.
                items:
                  maxLength: 64
                  type: string
                maxItems: 64
                type: array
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
              filesystem:
                description: The filesystem under the shard.
                properties:
                  availableBytes:
                    description: What an unprivileged program may still write.
                    format: int64
                    type: integer
                  capacityBytes:
                    description: Used plus available, as `df` counts.
                    format: int64
                    type: integer
                required:
                - availableBytes
                - capacityBytes
                type: object
              guarantee:
                description: Which signs of use the agent can see on this filesystem, and so what `minAge` protects.
                maxLength: 1024
                type: string
              handledRunRequest:
                description: The latest value of the gleaner.dev/run-now annotation that has been served.
                maxLength: 256
                type: string
              heldPath:
                description: The path that this shard holds. Another shard that overlaps it stalls.
                maxLength: 1024
                type: string
              lastCompletionTime:
                description: When a job last finished all that there was to do.
                format: date-time
                type: string
              nextJob:
                description: What the next job would free and cost. Absent when there is nothing to do.
                properties:
                  costPercent:
                    description: Its cost to the fleet against plain local work, which is 100. More for replicated or erasure-coded data.
                    format: int32
                    type: integer
                  divisible:
                    description: Whether a heavy job can be cut down to run on one token.
                    type: boolean
                  freeBytes:
                    description: The bytes that it would free.
                    format: int64
                    type: integer
                  loadPercent:
                    default: 50
                    description: The pressure that one such job adds to its disk, as last measured.
                    format: int32
                    type: integer
                  size:
                    description: A heavy job takes two tokens, and a light one starts no cooldown.
                    enum:
                    - Light
                    - Medium
                    - Heavy
                    type: string
                  workMilliseconds:
                    description: How long it would take on an idle disk.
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
                description: The generation that this status describes.
                format: int64
                type: integer
              pressurePercent:
                description: The load on the disk, where 80 is hot. It is kept up to date only while there is work to do.
                format: int32
                type: integer
              protectedBytes:
                default: 0
                description: 'Bytes that may not be removed: young, pinned or in use.'
                format: int64
                type: integer
              reclaimableBytes:
                default: 0
                description: Bytes that the limits ask to have removed now.
                format: int64
                type: integer
              reclaimedBytes:
                default: 0
                description: Bytes given back since the CacheShard was created.
                format: int64
                type: integer
              retain:
                description: How retain stands.
                properties:
                  approval:
                    description: While it needs one, the value of the gleaner.dev/approve-retain annotation that lets the sweep go ahead.
                    maxLength: 128
                    type: string
                  handledRestore:
                    description: The latest value of the gleaner.dev/restore annotation that has been served.
                    maxLength: 256
                    type: string
                  orphanBytes:
                    description: Their size.
                    format: int64
                    type: integer
                  orphans:
                    description: Files that the filter would have moved to the trash and that are not there yet.
                    format: int64
                    type: integer
                  revokedSession:
                    description: The cycle that was current at the last restore. Its filter is not used again.
                    maxLength: 64
                    type: string
                  session:
                    description: The cycle whose filter it has, or has refused.
                    maxLength: 64
                    type: string
                  state:
                    description: What it is doing with that filter.
                    enum:
                    - NoFilter
                    - Refused
                    - Counting
                    - NeedsApproval
                    - Sweeping
                    - Swept
                    - Restoring
                    - Restored
                    type: string
                  trashBytes:
                    description: Their size.
                    format: int64
                    type: integer
                  trashFiles:
                    description: Files in the trash.
                    format: int64
                    type: integer
                  unrestoredFiles:
                    default: 0
                    description: Files that it left in the trash. While there are any and the annotation stays, the trash is not emptied.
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
                description: How the store stands.
                properties:
                  address:
                    description: Where clients and peers reach it.
                    maxLength: 64
                    type: string
                  blobs:
                    description: How many blobs it holds.
                    format: int64
                    type: integer
                  capacityBytes:
                    description: 'Its weight in the pool: `maxSize`, or about the size of its filesystem if that is less.'
                    format: int64
                    type: integer
                  logicalBytes:
                    description: That, over the number of replicas. Summed over a pool, it counts each blob once.
                    format: int64
                    type: integer
                  physicalBytes:
                    description: The bytes of those blobs.
                    format: int64
                    type: integer
                  rebalancedFor:
                    description: A hash of the pool's members when this shard last finished rebalancing.
                    maxLength: 64
                    type: string
                  tenants:
                    description: The sixteen tenants that hold the most here.
                    items:
                      description: What one tenant holds on one shard.
                      properties:
                        blobs:
                          description: How many blobs.
                          format: int64
                          type: integer
                        bytes:
                          description: With keys and checksums.
                          format: int64
                          type: integer
                        name:
                          description: The tenant.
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
                description: Where trimming stands, so that it resumes after a restart.
                properties:
                  evicted:
                    description: Whether Gleaner's own evictions have made a pass due.
                    type: boolean
                  freedBytes:
                    description: Freed on the filesystem since the last whole pass began.
                    format: int64
                    type: integer
                  offsetBytes:
                    description: Where the next slice starts. Absent between passes.
                    format: int64
                    type: integer
                required:
                - evicted
                - freedBytes
                type: object
              unrecognizedBytes:
                default: 0
                description: Bytes that do not fit the layout, and are left alone.
                format: int64
                type: integer
              usedBytes:
                default: 0
                description: Allocated bytes in the shard.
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
