//! x

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A stretch of local time that comes round every week.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Window {
    /// The days on which it opens. With none listed, every day.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 7))]
    pub days: Vec<Day>,
    /// When it opens, such as "22:00".
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = clock_time()))]
    pub start: String,
    /// When it closes. At or before `start`, this is on the next day.
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = clock_time()))]
    pub end: String,
    /// An IANA time zone, such as Europe/Berlin.
    #[serde(default = "Window::default_time_zone")]
    #[schemars(length(min = 1, max = 64))]
    pub time_zone: String,
}

impl Window {
    fn default_time_zone() -> String {
        "UTC".into()
    }
}

fn clock_time() -> serde_json::Value {
    serde_json::json!([{
        "rule": "self.matches('^([01][0-9]|2[0-3]):[0-5][0-9]$')",
        "message": "not a time of day: write HH:MM from 00:00 to 23:59",
    }])
}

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
