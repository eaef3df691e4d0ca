//! A worker's decisions, as functions of their arguments alone. None reads a clock or does I/O.

use std::time::Duration;

use gleaner_crds::conditions::Reason;
pub use gleaner_crds::grant::{ClaimState, claim_state, is_new_offer};
use gleaner_crds::shard::Outcome;

use crate::driver::Report;
use crate::run::assignment::Assignment;

const FIRST_RETRY_DELAY: Duration = Duration::from_secs(2);
/// The longest delay when the shard could not be opened or surveyed. To look for a missing path again costs little.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(10);
/// The longest delay when jobs keep failing. Each new attempt costs the fleet a token.
const MAX_RETRY_DELAY_AFTER_JOBS: Duration = Duration::from_secs(900);

/// When a stalled shard is opened again. An edit of its spec always opens it again at once.
#[derive(Debug, PartialEq, Eq)]
pub enum Retry {
    AtOnce,
    After(Duration),
    Never,
}

/// Decides when to open a shard again after a problem. `failed_jobs` is how many jobs have failed in a row.
pub fn retry_after(reason: &Reason, failed_jobs: u32, survey_interval: Duration) -> Retry {
    match reason {
        // The path leads to a new directory, which only has to be opened.
        Reason::PathReplaced => Retry::AtOnce,
        Reason::TrimUnsupported => Retry::Never,
        _ => {
            let max_delay = if failed_jobs > 0 { MAX_RETRY_DELAY_AFTER_JOBS } else { MAX_RETRY_DELAY };
            let min_delay = survey_interval.min(max_delay) / 2;
            let backed_off = FIRST_RETRY_DELAY * 4u32.pow(failed_jobs.min(8));
            Retry::After(backed_off.clamp(min_delay, max_delay))
        }
    }
}

/// A worker's answer to an offered token.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    Claim,
    /// Return the token unused, with this outcome.
    Decline(Outcome),
}

/// Answers an offer to a shard that has the `work` for a job.
pub fn answer_offer(assignment: &Assignment, work: &Report, disk_is_hot: bool) -> Answer {
    let spec = &assignment.shard.spec;
    if spec.suspend || spec.observe || assignment.no_jobs.is_some() {
        Answer::Decline(Outcome::Interrupted)
    } else if disk_is_hot && !work.emergency {
        Answer::Decline(Outcome::Hot)
    } else {
        Answer::Claim
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::run::testing::{assignment, shard};

    #[test]
    fn a_hot_disk_declines_a_token_except_in_an_emergency_and_a_stop_switch_always_does() {
        let emergency = Report { emergency: true, ..Report::default() };
        let answer = |spec, work: &Report, disk_is_hot| answer_offer(&assignment(shard(spec)), work, disk_is_hot);
        assert_eq!(answer(json!({}), &Report::default(), false), Answer::Claim);
        assert_eq!(answer(json!({"dryRun": true}), &Report::default(), false), Answer::Claim);
        assert_eq!(answer(json!({}), &Report::default(), true), Answer::Decline(Outcome::Hot));
        assert_eq!(answer(json!({}), &emergency, true), Answer::Claim);
        assert_eq!(answer(json!({"suspend": true}), &emergency, false), Answer::Decline(Outcome::Interrupted));
        assert_eq!(answer(json!({"observe": true}), &emergency, false), Answer::Decline(Outcome::Interrupted));
    }

    #[test]
    fn failing_jobs_back_off_for_much_longer_than_a_missing_path() {
        let seconds = Duration::from_secs;
        assert_eq!(retry_after(&Reason::PathMissing, 0, seconds(1)), Retry::After(seconds(2)));
        assert_eq!(retry_after(&Reason::PathMissing, 0, seconds(3600)), Retry::After(seconds(5)));
        let delays = [1, 2, 3, 4, 5, 99].map(|failed_jobs| retry_after(&Reason::HookFailed, failed_jobs, seconds(10)));
        assert_eq!(delays, [8, 32, 128, 512, 900, 900].map(|delay| Retry::After(seconds(delay))));
        assert_eq!(retry_after(&Reason::PathReplaced, 3, seconds(10)), Retry::AtOnce);
        assert_eq!(retry_after(&Reason::TrimUnsupported, 0, seconds(10)), Retry::Never);
    }
}
