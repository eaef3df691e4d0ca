//! Maintenance windows: the times of the week at which a policy's jobs may run.

use std::ops::Range;

use gleaner_crds::policy::{Day, Window};
use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

/// A mistake in one of a policy's windows. Each variant has the window's index, and the text that is wrong.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum WindowError {
    #[error("spec.scheduling.windows[{0}].timeZone: {1:?} is not an IANA time zone: write one such as Europe/Berlin")]
    Zone(usize, String),
    #[error("spec.scheduling.windows[{0}]: {1:?} is not a time of day: write HH:MM")]
    Time(usize, String),
}

/// All of one policy's windows, parsed.
#[derive(Clone, Debug, PartialEq)]
pub struct Windows(Vec<WeeklyWindow>);

#[derive(Clone, Debug, PartialEq)]
struct WeeklyWindow {
    /// The days on which the window opens. An empty list means every day.
    days: Vec<Day>,
    start: Time,
    /// If this is not after `start`, it is a time on the next day.
    end: Time,
    zone: TimeZone,
}

impl Windows {
    pub fn new(windows: &[Window]) -> Result<Self, WindowError> {
        let parsed = windows.iter().enumerate().map(|(index, window)| WeeklyWindow::parse(index, window));
        Ok(Self(parsed.collect::<Result<_, _>>()?))
    }

    /// Whether jobs may run at `now`. A policy with no windows may always run them.
    pub fn is_open_at(&self, now: Timestamp) -> bool {
        self.0.is_empty() || self.0.iter().any(|window| window.is_open_at(now))
    }
}

impl WeeklyWindow {
    fn parse(index: usize, window: &Window) -> Result<Self, WindowError> {
        let parse_time = |text: &String| text.parse().map_err(|_| WindowError::Time(index, text.clone()));
        let zone = TimeZone::get(&window.time_zone).map_err(|_| WindowError::Zone(index, window.time_zone.clone()))?;
        Ok(Self { days: window.days.clone(), start: parse_time(&window.start)?, end: parse_time(&window.end)?, zone })
    }

    fn is_open_at(&self, now: Timestamp) -> bool {
        // A window that runs past midnight belongs to the day on which it opened.
        let today = self.zone.to_datetime(now).date();
        let covers_now = |day: Date| self.opening_on(day).is_some_and(|opening| opening.contains(&now));
        covers_now(today) || today.yesterday().is_ok_and(covers_now)
    }

    /// From when to when the window is open, if it opens on `day`.
    fn opening_on(&self, day: Date) -> Option<Range<Timestamp>> {
        let weekday = day.weekday().to_monday_zero_offset();
        let is_listed = self.days.is_empty() || self.days.iter().any(|listed| *listed as i8 == weekday);
        if !is_listed {
            return None;
        }

        let closing_day = if self.end <= self.start { day.tomorrow().ok()? } else { day };
        let opens = self.timestamp(day, self.start)?;
        let mut closes = self.timestamp(closing_day, self.end)?;
        if closes <= opens {
            // Daylight saving skipped the window's start. The window keeps its length, so that it is not lost.
            closes = opens.checked_add(self.end.duration_since(self.start)).ok()?;
        }
        Some(opens..closes)
    }

    /// A time that the clocks skip falls an hour later, and a time that they repeat means its first occurrence.
    fn timestamp(&self, day: Date, time: Time) -> Option<Timestamp> {
        self.zone.to_timestamp(day.to_datetime(time)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn berlin(days: &[Day], start: &str, end: &str) -> impl Fn(&str) -> bool + use<> {
        let window =
            Window { days: days.to_vec(), start: start.into(), end: end.into(), time_zone: "Europe/Berlin".into() };
        let windows = Windows::new(&[window]).unwrap();
        move |time| windows.is_open_at(time.parse().unwrap())
    }

    #[test]
    fn a_friday_night_window_stays_open_past_midnight() {
        let is_open = berlin(&[Day::Friday], "22:00", "04:00");
        assert!(!is_open("2026-01-09T21:59+01"));
        assert!(is_open("2026-01-09T22:00+01"));
        assert!(is_open("2026-01-10T03:59+01"));
        assert!(!is_open("2026-01-10T04:00+01"));
        assert!(!is_open("2026-01-09T03:00+01"), "Friday's small hours belong to Thursday's window");
        assert!(!is_open("2026-01-10T23:00+01"));
    }

    #[test]
    fn a_window_follows_local_time_across_daylight_saving() {
        let is_open = berlin(&[Day::Saturday], "22:00", "04:00");
        assert!(is_open("2026-03-29T03:59+02") && !is_open("2026-03-29T04:00+02"));
        assert!(is_open("2026-10-25T02:30+02") && is_open("2026-10-25T02:30+01"));
        assert!(is_open("2026-10-25T03:59+01") && !is_open("2026-10-25T04:00+01"));
    }

    #[test]
    fn a_window_in_the_skipped_hour_still_opens() {
        assert!(berlin(&[], "02:15", "02:45")("2026-03-29T03:30+02"));
        assert!(berlin(&[], "02:00", "03:00")("2026-03-29T03:30+02"));
    }

    #[test]
    fn equal_ends_make_a_whole_day() {
        let is_open = berlin(&[Day::Sunday], "00:00", "00:00");
        assert!(is_open("2026-01-11T00:00+01") && is_open("2026-01-11T23:59+01") && !is_open("2026-01-12T00:00+01"));
    }

    #[test]
    fn an_unknown_zone_is_named() {
        let window = Window { days: vec![], start: "01:00".into(), end: "02:00".into(), time_zone: "Berlin".into() };
        assert_eq!(Windows::new(&[window]), Err(WindowError::Zone(0, "Berlin".into())));
    }
}
