//! Tests repair and hinted handoff among shards in one process, with faults at exact moments.

use gleaner_store::{Limits, system_clock};
use tokio::runtime::Runtime;

use super::*;
use crate::{Bucket, MaintenanceTask};

/// What a [`FaultyMember`] calls before a read or a write. An error takes the place of that call.
type Fault = Box<dyn Fn() -> Result<(), Error> + Send + Sync>;

struct FaultyMember {
    shard: Arc<Bucket>,
    before_get: Mutex<Option<Fault>>,
    before_put: Mutex<Option<Fault>>,
}

/// Each fault happens once.
fn inject(fault: &Mutex<Option<Fault>>) -> Result<(), Error> {
    fault.lock().take().map_or(Ok(()), |fault| fault())
}

#[async_trait]
impl BlobStore for FaultyMember {
    async fn get(&self, key: &Key, options: ReadOptions) -> Result<Option<Blob>, Error> {
        inject(&self.before_get)?;
        self.shard.get(key, options).await
    }

    async fn stat(&self, keys: &[Key], record_use: RecordUse) -> Result<Vec<Option<Stat>>, Error> {
        self.shard.stat(keys, record_use).await
    }

    async fn put(&self, key: &Key, version: u64, payload: Payload) -> Result<Put, Error> {
        inject(&self.before_put)?;
        self.shard.put(key, version, payload).await
    }

    async fn remove(&self, key: &Key) -> Result<bool, Error> {
        self.shard.remove(key).await
    }
}

/// A pool of two members that both own every key. The local one has a value and a hint, since the other missed it.
struct MissedWrite {
    runtime: Runtime,
    pool: Arc<Pool>,
    local: Arc<FaultyMember>,
    other: Arc<FaultyMember>,
    key: Key,
}

impl MissedWrite {
    fn new() -> Self {
        let runtime = Runtime::new().unwrap();
        let [local, other] = [(); 2].map(|()| {
            let shard = Arc::new(runtime.block_on(Bucket::in_memory(Limits::new(1 << 20), system_clock())));
            Arc::new(FaultyMember { shard, before_get: Mutex::default(), before_put: Mutex::default() })
        });
        let member = |name: &str| Member {
            name: name.into(),
            failure_domain: None,
            capacity: 1,
            address: ([127, 0, 0, 1], 0).into(),
            live_bytes: 0,
        };
        let handles = vec![
            MemberHandle { member: member("local"), peer: None, blobs: local.clone() },
            MemberHandle { member: member("other"), peer: None, blobs: other.clone() },
        ];
        let rules = ReplicationRules { replicas: 2, hinted_handoff: true, ..ReplicationRules::default() };
        let pool = Pool::new("pool", local.shard.clone(), member("local"), Arc::default());
        *pool.view.write() = Some(Arc::new(View::new(handles, 0, rules)));

        let key = Key::new(Kind::Opaque, "", "key").unwrap();
        *other.before_put.lock() = Some(Box::new(|| Err(Error::unavailable("it is down"))));
        runtime.block_on(pool.put(&key, version::AUTHENTICATED, Bytes::from("value").into())).unwrap();
        Self { runtime, pool, local, other, key }
    }

    fn hand_off(&self) {
        let mut task: Box<dyn MaintenanceTask> = self.pool.handoff_task(self.runtime.handle()).unwrap();
        task.step(u64::MAX).unwrap();
    }

    fn is_delivered(&self) -> bool {
        let stats = self.runtime.block_on(self.other.stat(std::slice::from_ref(&self.key), RecordUse::No));
        stats.unwrap()[0].is_some()
    }
}

#[test]
fn a_hint_stays_if_its_blob_could_not_be_read_this_time() {
    let missed = MissedWrite::new();
    *missed.local.before_get.lock() = Some(Box::new(|| Err(Error::unavailable("the disk is busy"))));
    missed.hand_off();
    assert!(!missed.is_delivered());
    assert_eq!(missed.pool.health().hints, 1);

    missed.hand_off();
    assert!(missed.is_delivered());
    assert_eq!(missed.pool.health().hints, 0);
}

#[test]
fn a_hint_goes_if_no_later_read_of_its_blob_could_do_better() {
    let missed = MissedWrite::new();
    *missed.local.before_get.lock() = Some(Box::new(|| Err(Error::DigestMismatch)));
    missed.hand_off();
    assert_eq!(missed.pool.health().hints, 0);
}

#[test]
fn a_hint_for_a_write_that_was_missed_during_the_handoff_stays() {
    let missed = MissedWrite::new();
    let queues = missed.pool.queues.clone();
    let key = missed.key.clone();
    *missed.other.before_put.lock() = Some(Box::new(move || {
        queues.hints.add(&key);
        Ok(())
    }));
    missed.hand_off();
    assert_eq!(missed.pool.health().hints, 1);

    missed.hand_off();
    assert_eq!(missed.pool.health().hints, 0);
}
