//! Conditions, set the way Flux and Helm read them.

use jiff::Timestamp;
pub use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

pub use crate::reason::Reason;

pub const READY: &str = "Ready";
pub const RECONCILING: &str = "Reconciling";
pub const STALLED: &str = "Stalled";

const MAX_MESSAGE: usize = 1024;

/// Something that is wrong: a reason for programs, and a message for people that names the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Problem {
    pub fn new(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { reason, message: safe_message(message.as_ref()) }
    }
}

/// Makes `text` fit for a status: it is cut to size, and its control characters are escaped.
/// A message may quote a file name or a server's reply, and ends up in a terminal.
pub fn safe_message(text: &str) -> String {
    let mut message = printable(text);
    message.truncate(message.floor_char_boundary(MAX_MESSAGE));
    message
}

/// `text` with its control characters written as escapes.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe
}

/// Which of the three standard conditions is true of an object, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    condition: &'static str,
    reason: Reason,
    message: String,
}

impl Health {
    /// The object works. That includes waiting for a token or a window.
    pub fn ready(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { condition: READY, reason, message: safe_message(message.as_ref()) }
    }

    /// The object is not ready, and is expected to become so by itself.
    pub fn reconciling(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { condition: RECONCILING, reason, message: safe_message(message.as_ref()) }
    }

    /// The object cannot work until a person changes something.
    pub fn stalled(problem: Problem) -> Self {
        Self { condition: STALLED, reason: problem.reason, message: problem.message }
    }
}

/// Reads the reason of a stored condition.
pub fn reason_of(condition: &Condition) -> Reason {
    Reason::from(condition.reason.as_str())
}

/// The three standard conditions, then one for each warning, with its reason as its type.
/// A condition whose status is the same as in `previous` keeps its transition time.
pub fn build(
    health: &Health,
    warnings: &[Problem],
    generation: i64,
    previous: &[Condition],
    now: Timestamp,
) -> Vec<Condition> {
    let holds = health.condition;
    let condition = |kind: &str, holds: bool, reason: &str, message: &str| {
        let status = if holds { "True" } else { "False" };
        let unchanged = previous.iter().find(|old| old.type_ == kind && old.status == status);
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message: message.into(),
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or_else(|| whole_seconds(now), |old| old.last_transition_time.clone()),
        }
    };
    let standard = [READY, RECONCILING, STALLED].map(|kind| {
        let speaks = kind == READY || kind == holds;
        let (reason, message) = if speaks { (health.reason.as_str(), &*health.message) } else { (holds, "") };
        condition(kind, kind == holds, reason, message)
    });
    let warnings =
        warnings.iter().map(|note| condition(note.reason.as_str(), true, note.reason.as_str(), &note.message));
    standard.into_iter().chain(warnings).collect()
}

/// `time` as the API server will store it.
pub fn whole_seconds(time: Timestamp) -> Time {
    Time(Timestamp::from_second(time.as_second()).unwrap_or(time))
}

/// The condition of type `kind`, if it is true.
pub fn holding<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == kind && condition.status == "True")
}

/// Whether two lists say the same, apart from the wording of their messages.
pub fn agree(a: &[Condition], b: &[Condition]) -> bool {
    fn gist(condition: &Condition) -> (&str, &str, &str) {
        (&condition.type_, &condition.status, &condition.reason)
    }
    a.iter().map(gist).eq(b.iter().map(gist))
}

/// The conditions that are true in `new` and were not, for that reason, in `old`.
pub fn news<'a>(old: &'a [Condition], new: &'a [Condition]) -> impl Iterator<Item = &'a Condition> {
    let known =
        |condition: &Condition| holding(old, &condition.type_).is_some_and(|was| was.reason == condition.reason);
    new.iter().filter(move |condition| condition.status == "True" && !known(condition))
}

/// The `observedGeneration` of an object that nothing has looked at. Without
/// it, Flux and Helm would take a missing status for a healthy one.
pub(crate) fn unobserved() -> i64 {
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
        assert!(holding(&third, STALLED).is_some() && holding(&third, READY).is_none());
    }

    #[test]
    fn a_message_cannot_drive_a_terminal() {
        assert_eq!(Problem::new(Reason::HookFailed, "a\x1b[2J\nb").message, "a\\u{1b}[2J\\nb");
    }
}
