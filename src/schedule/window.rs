//! Maintenance windows.

use gleaner_crds::policy::{Day, Window};
use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum WindowError {
    #[error("spec.scheduling.windows[{0}].timeZone: {1:?} is not an IANA time zone: write one such as Europe/Berlin")]
    Zone(usize, String),
    #[error("spec.scheduling.windows[{0}]: {1:?} is not a time of day: write HH:MM")]
    Time(usize, String),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Windows(Vec<Weekly>);

#[derive(Clone, Debug, PartialEq)]
struct Weekly {
    days: Vec<Day>,
    start: Time,
    end: Time,
    zone: TimeZone,
}

impl Windows {
    pub fn new(windows: &[Window]) -> Result<Self, WindowError> {
        let parse = |(index, window): (usize, &Window)| {
            let time = |text: &String| text.parse().map_err(|_| WindowError::Time(index, text.clone()));
            let zone =
                TimeZone::get(&window.time_zone).map_err(|_| WindowError::Zone(index, window.time_zone.clone()))?;
            Ok(Weekly { days: window.days.clone(), start: time(&window.start)?, end: time(&window.end)?, zone })
        };
        windows.iter().enumerate().map(parse).collect::<Result<_, _>>().map(Self)
    }

    pub fn open_at(&self, now: Timestamp) -> bool {
        self.0.is_empty()
            || self.0.iter().any(|window| {
                // One that runs past midnight belongs to the day on which it opened.
                let today = window.zone.to_datetime(now).date();
                [Ok(today), today.yesterday()].into_iter().flatten().any(|day| window.covers(day, now) == Some(true))
            })
    }
}

impl Weekly {
    /// Whether the window that opens on `day` holds `now`.
    fn covers(&self, day: Date, now: Timestamp) -> Option<bool> {
        let weekday = day.weekday().to_monday_zero_offset();
        if !self.days.is_empty() && !self.days.iter().any(|listed| *listed as i8 == weekday) {
            return Some(false);
        }
        let last_day = if self.end <= self.start { day.tomorrow().ok()? } else { day };
        // A time that the clocks skip falls an hour later, and one that they repeat is its first occurrence.
        let instant = |day: Date, time: Time| self.zone.to_timestamp(day.to_datetime(time)).ok();
        let (opens, mut closes) = (instant(day, self.start)?, instant(last_day, self.end)?);
        if closes <= opens {
            // The clocks skipped its start. It keeps its length rather than be lost.
            closes = opens.checked_add(self.end.duration_since(self.start)).ok()?;
        }
        Some((opens..closes).contains(&now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn berlin(days: &[Day], start: &str, end: &str) -> impl Fn(&str) -> bool + use<> {
        let window =
            Window { days: days.to_vec(), start: start.into(), end: end.into(), time_zone: "Europe/Berlin".into() };
        let windows = Windows::new(&[window]).unwrap();
        move |time| windows.open_at(time.parse().unwrap())
    }

    #[test]
    fn a_friday_night_window_stays_open_past_midnight() {
        let open = berlin(&[Day::Friday], "22:00", "04:00");
        assert!(!open("2026-01-09T21:59+01"));
        assert!(open("2026-01-09T22:00+01"));
        assert!(open("2026-01-10T03:59+01"));
        assert!(!open("2026-01-10T04:00+01"));
        assert!(!open("2026-01-09T03:00+01"), "Friday's small hours belong to Thursday's window");
        assert!(!open("2026-01-10T23:00+01"));
    }

    #[test]
    fn a_window_follows_local_time_across_daylight_saving() {
        let open = berlin(&[Day::Saturday], "22:00", "04:00");
        assert!(open("2026-03-29T03:59+02") && !open("2026-03-29T04:00+02"));
        assert!(open("2026-10-25T02:30+02") && open("2026-10-25T02:30+01"));
        assert!(open("2026-10-25T03:59+01") && !open("2026-10-25T04:00+01"));
    }

    #[test]
    fn a_window_in_the_skipped_hour_still_opens() {
        assert!(berlin(&[], "02:15", "02:45")("2026-03-29T03:30+02"));
        assert!(berlin(&[], "02:00", "03:00")("2026-03-29T03:30+02"));
    }

    #[test]
    fn equal_ends_make_a_whole_day() {
        let open = berlin(&[Day::Sunday], "00:00", "00:00");
        assert!(open("2026-01-11T00:00+01") && open("2026-01-11T23:59+01") && !open("2026-01-12T00:00+01"));
    }

    #[test]
    fn an_unknown_zone_is_named() {
        let window = Window { days: vec![], start: "01:00".into(), end: "02:00".into(), time_zone: "Berlin".into() };
        assert_eq!(Windows::new(&[window]), Err(WindowError::Zone(0, "Berlin".into())));
    }
}
