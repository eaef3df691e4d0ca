//! Maintenance windows: the times of the week at which a policy's jobs may run.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A window is a stretch of local time, repeated every week, in which jobs may run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Window {
    /// `days` lists the days of the week on which the window opens. A window that runs past midnight belongs to its
    /// opening day. When unset or empty, the window opens every day.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 7))]
    pub days: Vec<Day>,
    /// `start` is the local time of day at which the window opens, as HH:MM, such as `"22:00"`.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = time_of_day_rules()))]
    pub start: String,
    /// `end` is the local time of day at which the window closes, as HH:MM, such as `"04:00"`. If `end` is not later
    /// than the window's `start`, the window closes on the next day.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = time_of_day_rules()))]
    pub end: String,
    /// `timeZone` is the IANA time zone, such as `Europe/Berlin`, of the window's days and times. The window follows
    /// daylight saving time.
    #[serde(default = "Window::default_time_zone")]
    #[schemars(length(min = 1, max = 64))]
    pub time_zone: String,
}

impl Window {
    fn default_time_zone() -> String {
        "UTC".into()
    }
}

/// The CEL rules for a time of day.
fn time_of_day_rules() -> serde_json::Value {
    serde_json::json!([{
        "rule": "self.matches('^([01][0-9]|2[0-3]):[0-5][0-9]$')",
        "message": "not a time of day: write HH:MM from 00:00 to 23:59",
    }])
}

/// A day is written as its full English name, such as `Monday`.
// The controller casts a day to its offset from Monday, so the order of the variants matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Day {
    Monday,
    Tuesday,
    Wednesday,
    Thursday,
    Friday,
    Saturday,
    Sunday,
}
