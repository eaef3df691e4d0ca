//! Builds and reads the conditions in a policy's or a shard's status.
//!
//! Every status has the three conditions `Ready`, `Reconciling` and `Stalled`, of which exactly one is true. That is
//! the convention by which Flux and Helm tell whether an object is healthy. Each warning is one more condition.

use jiff::Timestamp;
pub use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

pub use crate::reason::Reason;

/// The type of the condition that is true while the object works.
pub const READY: &str = "Ready";
/// The type of the condition that is true while the object is expected to become ready by itself.
pub const RECONCILING: &str = "Reconciling";
/// The type of the condition that is true while the object needs a person.
pub const STALLED: &str = "Stalled";

const MAX_MESSAGE_BYTES: usize = 1024;

/// Something that is wrong: a reason for programs, and a message for people that names the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Problem {
    /// Makes a problem whose message has been through [`safe_message`].
    pub fn new(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { reason, message: safe_message(message.as_ref()) }
    }
}

/// Makes `text` fit for a status: it is cut to size, and its control characters are escaped.
/// A message may quote a file name or a server's reply, and ends up in a terminal.
pub fn safe_message(text: &str) -> String {
    let mut message = escape_control_chars(text);
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    message
}

/// Returns `text` with its control characters written as escapes, so that it cannot drive a terminal.
pub fn escape_control_chars(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Which of the three standard conditions is true of an object, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    true_condition: &'static str,
    reason: Reason,
    message: String,
}

impl Health {
    /// The object works. That includes waiting for a token or a window.
    pub fn ready(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { true_condition: READY, reason, message: safe_message(message.as_ref()) }
    }

    /// The object is not ready, and is expected to become so by itself.
    pub fn reconciling(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { true_condition: RECONCILING, reason, message: safe_message(message.as_ref()) }
    }

    /// The object cannot work until a person changes something.
    pub fn stalled(problem: Problem) -> Self {
        Self { true_condition: STALLED, reason: problem.reason, message: problem.message }
    }
}

/// Reads the reason of a stored condition.
pub fn reason_of(condition: &Condition) -> Reason {
    Reason::from(condition.reason.as_str())
}

/// Builds a status's whole list: the three standard conditions, then one for each warning, with its reason as its type.
///
/// A condition whose status is the same as in `previous` keeps its transition time.
pub fn build(
    health: &Health,
    warnings: &[Problem],
    generation: i64,
    previous: &[Condition],
    now: Timestamp,
) -> Vec<Condition> {
    let new_condition = |type_: &str, status: &str, reason: &str, message: &str| {
        let unchanged = previous.iter().find(|old| old.type_ == type_ && old.status == status);
        Condition {
            type_: type_.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or_else(|| to_api_time(now), |old| old.last_transition_time.clone()),
        }
    };

    let standard_conditions = [READY, RECONCILING, STALLED].map(|type_| {
        if type_ == health.true_condition {
            new_condition(type_, "True", health.reason.as_str(), &health.message)
        } else if type_ == READY {
            // `kubectl get` shows the reason and message of `Ready`, so it has them even when it is false.
            new_condition(type_, "False", health.reason.as_str(), &health.message)
        } else {
            // Every condition needs a reason, so this one names the condition that is true instead.
            new_condition(type_, "False", health.true_condition, "")
        }
    });
    let warning_conditions = warnings.iter().map(|warning| {
        let reason = warning.reason.as_str();
        new_condition(reason, "True", reason, &warning.message)
    });
    standard_conditions.into_iter().chain(warning_conditions).collect()
}

/// Drops the fraction of a second from `time`, as the API server will when it stores it.
pub fn to_api_time(time: Timestamp) -> Time {
    Time(Timestamp::from_second(time.as_second()).unwrap_or(time))
}

/// Finds the condition of type `type_`, if it is present and true.
pub fn find_true<'a>(conditions: &'a [Condition], type_: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == type_ && condition.status == "True")
}

/// Whether two lists have the same types, statuses and reasons in the same order. Messages and times may differ.
pub fn same_apart_from_messages(left: &[Condition], right: &[Condition]) -> bool {
    let is_same = |(left, right): (&Condition, &Condition)| {
        left.type_ == right.type_ && left.status == right.status && left.reason == right.reason
    };
    left.len() == right.len() && left.iter().zip(right).all(is_same)
}

/// The conditions that are true in `new`, and that in `old` were not true or had another reason.
pub fn newly_true<'a>(old: &'a [Condition], new: &'a [Condition]) -> impl Iterator<Item = &'a Condition> {
    let was_already_true = |condition: &Condition| {
        find_true(old, &condition.type_).is_some_and(|earlier| earlier.reason == condition.reason)
    };
    new.iter().filter(move |condition| condition.status == "True" && !was_already_true(condition))
}

/// The `observedGeneration` of an object that no controller or agent has reported on.
///
/// The CRDs give it as a default, because Flux and Helm would take a missing status for a healthy one.
pub(crate) fn unobserved_generation() -> i64 {
    -1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_of_status_moves_the_transition_time() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let first = build(&Health::ready(Reason::NothingToReclaim, ""), &[], 1, &[], at(10));
        let second = build(&Health::ready(Reason::Working, ""), &[], 1, &first, at(20));
        let third = build(&Health::stalled(Problem::new(Reason::PathMissing, "")), &[], 1, &second, at(30));
        let times = |list: &[Condition]| list.iter().map(|c| c.last_transition_time.0.as_second()).collect::<Vec<_>>();
        assert_eq!(times(&second), [10, 10, 10]);
        assert_eq!(times(&third), [30, 10, 30]);
        assert!(find_true(&third, STALLED).is_some() && find_true(&third, READY).is_none());
    }

    #[test]
    fn a_message_cannot_drive_a_terminal() {
        assert_eq!(Problem::new(Reason::HookFailed, "a\x1b[2J\nb").message, "a\\u{1b}[2J\\nb");
    }
}
