//! The commands that need no cluster.

mod support;

use std::fs;

use gleaner_e2e::project_path;
use serde_json::Value;

use crate::support::gleaner;

#[test]
fn the_committed_crds_are_what_the_types_generate() {
    for resource in ["gcpolicies", "cacheshards"] {
        let committed = fs::read_to_string(project_path(&format!("crds/{resource}.yaml"))).unwrap();
        assert!(gleaner(&["crds", resource], "").ok() == committed, "crds/{resource}.yaml is stale: run `make crds`");
    }
    let committed = fs::read_to_string(project_path("docs/fields.md")).unwrap();
    assert!(gleaner(&["crds", "--fields"], "").ok() == committed, "docs/fields.md is stale: run `make crds`");
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(gleaner(&["completions", shell], "").ok().contains("prometheus-url"));
    }
}

#[test]
fn every_field_has_a_description_and_a_bound_and_none_is_a_float() {
    fn check(schema: &Value, path: &str) {
        let is_bounded_by =
            |key: &str| schema.get(key).is_some() || schema.get("enum").is_some() || schema.get("format").is_some();
        match schema["type"].as_str() {
            Some("number") => panic!("{path} is a float"),
            Some("string") => assert!(is_bounded_by("maxLength"), "{path} has no bound"),
            Some("array") => assert!(is_bounded_by("maxItems"), "{path} has no bound"),
            _ => {}
        }
        // Conditions are Kubernetes' own type, so their fields are not checked.
        if let Some(items) = schema.get("items")
            && !path.ends_with(".conditions")
        {
            check(items, path);
        }
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            check(field, &format!("{path}.{name}"));
        }
    }
    for crd in gleaner_crds::definition::all() {
        check(&crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"], "");
    }
}

#[test]
fn validate_passes_the_examples_and_warns_of_what_the_server_cannot_see() {
    let verdicts = gleaner(&["validate", "-f", "examples", "-o", "json"], "").json();
    assert!(
        verdicts
            .as_array()
            .unwrap()
            .iter()
            .all(|verdict| verdict["valid"] == true && verdict["warnings"] == Value::Array(vec![]))
    );
    let example = fs::read_to_string(project_path("examples/model-cache.yaml")).unwrap();
    let printed =
        gleaner(&["validate", "-f", "-"], &example.replace("Europe/Berlin", "Berlin").replace("--*", "[")).ok();
    assert!(printed.contains("not an IANA time zone") && printed.contains("eviction.pinned"), "{printed}");
}

#[test]
fn an_error_exits_with_one_and_a_wrong_call_with_two() {
    for (arguments, input, code, expected) in [
        ("validate -f absent.yaml", "", 1, "absent.yaml cannot be read"),
        ("validate -f -", "a: [", 1, "not valid YAML"),
        ("validate -f -", "- 1", 1, "needs an apiVersion and a kind"),
        ("validate -f -", "# nothing", 1, "holds no GcPolicy"),
        ("validate -f -", "{apiVersion: gleaner.dev/v1, kind: GcPolicy}", 1, "must be gleaner.dev/v1alpha1"),
        ("status", "", 1, "cannot find a cluster"),
        ("validate", "", 2, "--filename"),
        ("explain a,b=c", "", 2, "kubectl get nodes"),
        ("controller -n x --prometheus-url prometheus:9090", "", 2, "whole URL"),
        ("controller -n x --lease-duration 1s", "", 2, "from 2s"),
    ] {
        let output = gleaner(&arguments.split(' ').collect::<Vec<_>>(), input);
        let printed = format!("{}{}", output.stdout, output.stderr);
        assert!(output.code == Some(code) && printed.contains(expected), "{arguments}: {output:?}");
    }
}
