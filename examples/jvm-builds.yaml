# This policy keeps the caches of Gradle, Maven and Bazel within their limits on CI nodes. See docs/directories.md.
apiVersion: gleaner.dev/v1alpha1
kind: GcPolicy
metadata:
  name: jvm-builds
spec:
  nodeSelector:
    matchLabels: {pool: ci}
  shards:
    - name: gradle
      # This is GRADLE_USER_HOME, and not the `caches` in it. The agent must see the daemons' logs.
      path: /mnt/ssd/gradle
      directory: {layout: Gradle}
      # These tools take no lock that the agent could share, so minAge is what protects a running build. A relatime
      # mount records a file's reads only once a day, so it must be longer than a day.
      eviction: {maxSize: 30Gi, maxAge: 30d, minAge: 2d}
    - name: maven
      # What `mvn install` put here is never evicted.
      path: /mnt/ssd/m2/repository
      directory: {layout: Maven}
      eviction: {maxSize: 20Gi, maxAge: 60d, minAge: 2d}
    - name: bazel-downloads
      # This is Bazel's --repository_cache.
      path: /mnt/ssd/bazel-repository
      directory: {layout: BazelRepository}
      eviction: {maxSize: 20Gi, maxAge: 60d}
