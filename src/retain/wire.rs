//! The messages and the gRPC service between the manager and a worker.
//!
//! `build.rs` generates them from `proto/gleaner/v1/retain.proto`, which explains the protocol. This module adds what
//! protobuf cannot express: the rows of a batch, and the arithmetic of a checksum.

include!(concat!(env!("OUT_DIR"), "/gleaner.v1.rs"));

pub use manager_request::Payload;

/// The largest message that either side decodes.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// One key of one filter. A batch is a series of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// The filter's index in the session's plan.
    pub filter_index: u32,
    pub key_hash: u64,
}

impl Row {
    /// The length of an encoded row.
    pub const BYTES: usize = size_of::<u32>() + size_of::<u64>();

    pub fn append_to(self, batch: &mut Vec<u8>) {
        batch.extend_from_slice(&self.filter_index.to_le_bytes());
        batch.extend_from_slice(&self.key_hash.to_le_bytes());
    }

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Self {
        let [a, b, c, d, key_hash @ ..] = *bytes;
        Self { filter_index: u32::from_le_bytes([a, b, c, d]), key_hash: u64::from_le_bytes(key_hash) }
    }
}

impl KeyChecksum {
    /// Counts one more key.
    pub fn add(&mut self, key_hash: u64) {
        self.count += 1;
        self.sum = self.sum.wrapping_add(key_hash);
    }
}

/// The expected bytes were written by release 0.1.0. Never edit them: a change would break a mixed-version cluster.
#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use prost::Message;

    use super::*;

    const SESSION_ID: u64 = 0x0102_0304_0506_0708;

    #[track_caller]
    fn assert_encoding<M: Message + Default + PartialEq + Debug>(message: M, released_hex: &str) {
        assert_eq!(hex::encode(message.encode_to_vec()), released_hex);
        assert_eq!(M::decode(&hex::decode(released_hex).unwrap()[..]).unwrap(), message);
    }

    fn request(sequence: u64, payload: Payload) -> ManagerRequest {
        ManagerRequest { session_id: SESSION_ID, sequence, payload: Some(payload) }
    }

    fn response(next_sequence: u64) -> WorkerResponse {
        WorkerResponse { session_id: SESSION_ID, next_sequence, ..WorkerResponse::default() }
    }

    #[test]
    fn the_service_and_its_methods_keep_their_names() {
        assert_eq!(retain_server::SERVICE_NAME, "gleaner.v1.Retain");
        let generated = include_str!(concat!(env!("OUT_DIR"), "/gleaner.v1.rs"));
        assert!(generated.contains(r#""/gleaner.v1.Retain/Ping""#));
        assert!(generated.contains(r#""/gleaner.v1.Retain/Session""#));
    }

    #[test]
    fn an_envelope_keeps_its_bytes() {
        let envelope = Envelope { body: "body".into(), signatures: vec!["one".into(), "two".into()] };
        assert_encoding(envelope, "0a04626f647912036f6e65120374776f");
    }

    #[test]
    fn a_ping_and_its_response_keep_their_bytes() {
        assert_encoding(ManagerRequest { session_id: SESSION_ID, ..ManagerRequest::default() }, "090807060504030201");
        assert_encoding(response(0), "090807060504030201");
    }

    #[test]
    fn a_plan_keeps_its_bytes() {
        let filters = vec![
            FilterSpec { audience: vec![0xaa; 16], false_positive_percent: 10 },
            FilterSpec { audience: vec![0xbb; 16], false_positive_percent: 1 },
        ];
        let plan = Plan { source: "catalog".into(), seed: u64::MAX - 1, filter_sequence: 1 << 50, filters };
        let released = "0908070605040302011a470a07636174616c6f6711feffffffffffffff18808080808080800222140a10\
                        aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa100a22140a10bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb1001";
        assert_encoding(request(0, Payload::Plan(plan)), released);
    }

    #[test]
    fn a_batch_keeps_its_bytes() {
        let row = Row { filter_index: 0x0102, key_hash: 0x1112_1314_1516_1718 };
        let mut batch = Vec::new();
        row.append_to(&mut batch);
        assert_eq!(Row::decode(batch[..].try_into().unwrap()), row);
        assert_encoding(
            request(300, Payload::Batch(batch.into())),
            "09080706050403020110ac02220c020100001817161514131211",
        );
    }

    #[test]
    fn the_end_of_the_keys_keeps_its_bytes() {
        let checksums = vec![KeyChecksum { count: 1000, sum: u64::MAX - 2 }, KeyChecksum::default()];
        let end = EndOfKeys { snapshot_micros: 1_700_000_000_000_000, checksums };
        let released = "09080706050403020110ad022a19088080f9c0c1c48203120c08e80711fdffffffffffffff1200";
        assert_encoding(request(301, Payload::End(end)), released);
    }

    #[test]
    fn an_acknowledgement_a_gap_and_a_heartbeat_keep_their_bytes() {
        assert_encoding(response(300), "09080706050403020110ac02");
        assert_encoding(WorkerResponse { has_gap: true, ..response(300) }, "09080706050403020110ac021801");
        assert_encoding(WorkerResponse { is_building: true, ..response(301) }, "09080706050403020110ad022001");
    }

    #[test]
    fn built_filters_keep_their_bytes() {
        let built = BuiltFilter {
            checksum: Some(KeyChecksum { count: 1000, sum: u64::MAX - 2 }),
            digest: "digest".into(),
            size_bytes: 658,
            ticket: "ticket".into(),
        };
        let not_built = BuiltFilter { checksum: Some(KeyChecksum::default()), ..BuiltFilter::default() };
        let released = "09080706050403020110ae022a210a0c08e80711fdffffffffffffff1206646967657374189205220674\
                        69636b65742a020a00";
        assert_encoding(WorkerResponse { filters: vec![built, not_built], ..response(302) }, released);
    }
}
