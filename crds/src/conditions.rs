//! Conditions, set the way Flux and Helm read them.

use std::borrow::Cow;

use jiff::Timestamp;
pub use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

pub const READY: &str = "Ready";
pub const RECONCILING: &str = "Reconciling";
pub const STALLED: &str = "Stalled";

const MAX_MESSAGE: usize = 1024;

/// A reason for programs and a message for people.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, thiserror::Error)]
#[error("{message}")]
pub struct Note {
    pub reason: Cow<'static, str>,
    pub message: String,
}

impl Note {
    /// The message is cut to size and loses its control characters, since it
    /// may quote a file name or a server's reply, and ends up in a terminal.
    pub fn new(reason: impl Into<Cow<'static, str>>, message: impl AsRef<str>) -> Self {
        let mut message = printable(message.as_ref());
        message.truncate(message.floor_char_boundary(MAX_MESSAGE));
        Self { reason: reason.into(), message }
    }
}

/// `text` with its control characters written as escapes.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe
}

/// Where an object stands. Waiting for a token or a window is `Ready`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Health {
    Ready(Note),
    Reconciling(Note),
    /// It cannot work until a person changes something.
    Stalled(Note),
}

/// The three standard conditions, then one for each warning, with its reason as its type.
/// A condition whose status is the same as in `previous` keeps its transition time.
pub fn build(
    health: &Health,
    warnings: &[Note],
    generation: i64,
    previous: &[Condition],
    now: Timestamp,
) -> Vec<Condition> {
    let (holds, note) = match health {
        Health::Ready(note) => (READY, note),
        Health::Reconciling(note) => (RECONCILING, note),
        Health::Stalled(note) => (STALLED, note),
    };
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
        let (reason, message) = if speaks { (&*note.reason, &*note.message) } else { (holds, "") };
        condition(kind, kind == holds, reason, message)
    });
    let warnings = warnings.iter().map(|note| condition(&note.reason, true, &note.reason, &note.message));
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
        let first = build(&Health::Ready(Note::new("Idle", "")), &[], 1, &[], at(10));
        let second = build(&Health::Ready(Note::new("Working", "")), &[], 1, &first, at(20));
        let third = build(&Health::Stalled(Note::new("PathMissing", "")), &[], 1, &second, at(30));
        let times = |list: &[Condition]| list.iter().map(|c| c.last_transition_time.0.as_second()).collect::<Vec<_>>();
        assert_eq!(times(&second), [10, 10, 10]);
        assert_eq!(times(&third), [30, 10, 30]);
        assert!(holding(&third, STALLED).is_some() && holding(&third, READY).is_none());
    }

    #[test]
    fn a_message_cannot_drive_a_terminal() {
        assert_eq!(Note::new("X", "a\x1b[2J\nb").message, "a\\u{1b}[2J\\nb");
    }
}
