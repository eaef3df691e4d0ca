//! What a release stored must open, whole, in every later one. Never edit a fixture: add another.

use std::fs;

use gleaner::scoreboard::Scoreboard;
use gleaner::simulate::Scenario;
use gleaner_crds::grant::{Grant, GrantError, Stage};
use gleaner_crds::manifest::{self, Content, yaml};
use gleaner_crds::retain::Audience;
use gleaner_crds::{CacheShard, GcPolicy};
use gleaner_e2e::project_path;
use k8s_openapi::api::coordination::v1::Lease;
use serde_json::{Value, json};

fn fixture(name: &str) -> String {
    fs::read_to_string(project_path("tests/fixtures").join(name)).unwrap()
}

/// Every field of `stored` has the same value in `read`, which may have more.
fn assert_whole(stored: &Value, read: &Value, path: &str) {
    match stored {
        Value::Object(fields) => {
            for (name, field) in fields {
                assert_whole(field, &read[name], &format!("{path}.{name}"));
            }
        }
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                assert_whole(item, &read[index], path);
            }
        }
        _ => assert_eq!(stored, read, "{path}"),
    }
}

#[test]
fn v1alpha1_resources_are_still_valid_and_lose_no_field() {
    let text = fixture("resources-v1alpha1.yaml");
    assert!(
        manifest::parse(&text)
            .unwrap()
            .iter()
            .all(|document| matches!(document.content, Content::Policy(_) | Content::Shard(_)))
    );
    let [policy, shard] = <[Value; 2]>::try_from(yaml::parse_documents(&text).unwrap()).unwrap();
    assert_whole(&policy, &json!(serde_json::from_value::<GcPolicy>(policy.clone()).unwrap()), "");
    assert_whole(&shard, &json!(serde_json::from_value::<CacheShard>(shard.clone()).unwrap()), "");
}

#[test]
fn a_v1alpha1_store_with_a_v1_publication_opens() {
    let stored = yaml::parse_documents(&fixture("store-and-retain-v1alpha1.yaml")).unwrap().remove(0);
    let shard: CacheShard = serde_json::from_value(stored.clone()).unwrap();
    assert_whole(&stored, &json!(shard), "");
    let publication = shard.publication().unwrap().unwrap();
    assert_eq!((Some(Audience(publication.audience)), publication.age_milliseconds), (shard.audience(), 1500));
}

#[test]
fn a_v1_grant_opens_and_a_later_one_is_refused() {
    let lease = |text: &str| serde_json::from_value::<Lease>(yaml::parse_documents(text).unwrap().remove(0)).unwrap();
    let grant = Grant::from_lease(&lease(&fixture("grant-v1.yaml"))).unwrap();
    let stages: Vec<_> = grant.shards.values().map(|token| (token.id, token.tokens, token.stage.clone())).collect();
    assert_eq!(
        stages,
        [
            (1, 1, Stage::Offered),
            (2, 2, Stage::Confirmed { agent: "x".into() }),
            (3, 1, Stage::Revoked { agent: "y".into() })
        ]
    );
    assert!(matches!(
        Grant::from_lease(&lease(&fixture("grant-v1.yaml").replace("v1 {", "v2 {"))),
        Err(GrantError::Version(_))
    ));
}

#[test]
fn a_v1_scoreboard_opens() {
    let board = Scoreboard::decode(&fs::read(project_path("tests/fixtures/scoreboard-v1.bin")).unwrap()).unwrap();
    assert_eq!((board.rows[0].score, &*board.rows[0].entry, board.rows[0].terms.yield_), (512, "bazel", 0.5));
    assert_eq!(Scoreboard::decode(&board.clone().encode().unwrap()).unwrap(), board);
}

#[test]
fn a_v1_scenario_opens() {
    let text = fixture("scenario-v1.yaml");
    assert_whole(&yaml::parse_documents(&text).unwrap()[0], &json!(Scenario::parse(&text).unwrap()), "");
}
