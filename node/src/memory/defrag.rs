//! Moving data out of sparse pages, so that they can go back to the system.

use std::time::{Duration, Instant};

use picket_keyspace::{Defragmenter, Keyspace};

use super::allocator::{self, Figures, SlabProbe};
use super::pace::{Pace, SLICE, run_for};
use super::settings::DefragSettings;

/// The wait after a round that moved nothing: what is wasted then is not the data's.
const BACK_OFF: Duration = Duration::from_secs(5);

pub struct DefragCycle {
    pub pace: Pace,
    round: Option<Round>,
    pub moved: u64,
    pub left_in_place: u64,
    pub time_spent: Duration,
}

struct Round {
    progress: Defragmenter,
    percent_of_time: u32,
    moved: u64,
    active_at_start: usize,
}

impl DefragCycle {
    pub fn new(now: Instant) -> Self {
        Self { pace: Pace::new(now), round: None, moved: 0, left_in_place: 0, time_spent: Duration::ZERO }
    }

    /// Zero between rounds.
    pub fn percent_of_time(&self) -> u32 {
        self.round.as_ref().map_or(0, |round| round.percent_of_time)
    }

    pub fn run(&mut self, keyspace: &mut Keyspace, settings: &DefragSettings, started: Instant) {
        self.pace.rest(started);
        let round = self.round.take().filter(|_| settings.is_on).or_else(|| Round::start_if_needed(settings));
        let Some((mut round, probe)) = round.and_then(|round| Some((round, SlabProbe::new()?))) else {
            return;
        };
        let mut should_move = |address| {
            let is_sparse = probe.is_sparse(address);
            round.moved += u64::from(is_sparse);
            *if is_sparse { &mut self.moved } else { &mut self.left_in_place } += 1;
            is_sparse
        };
        let used_up = run_for(SLICE, || !keyspace.defrag(&mut round.progress, &mut should_move));
        self.time_spent += started.elapsed();
        let figures = allocator::figures();
        if let Some(spent) = used_up {
            // Waste may have grown a great deal since the round began.
            round.percent_of_time =
                round.percent_of_time.max(percent_of_time(figures, settings).unwrap_or(0));
            self.pace.resume(started + spent, spent, round.percent_of_time);
            self.round = Some(round);
        } else if round.moved == 0 {
            self.pace.due += BACK_OFF;
        } else if figures.active < round.active_at_start / 20 * 19 {
            // `ignore_bytes` is what it takes to start. Rounds that pay go on down to the lower threshold.
            self.round = Round::start_if_needed(&DefragSettings { ignore_bytes: 0, ..*settings });
        }
    }
}

impl Round {
    fn start_if_needed(settings: &DefragSettings) -> Option<Self> {
        let figures = settings.is_on.then(allocator::figures)?;
        let percent_of_time = percent_of_time(figures, settings)?;
        Some(Self {
            progress: Defragmenter::default(),
            percent_of_time,
            moved: 0,
            active_at_start: figures.active,
        })
    }
}

/// How hard to work at this much waste, if at all.
fn percent_of_time(figures: Figures, settings: &DefragSettings) -> Option<u32> {
    let wasted =
        figures.active.checked_sub(figures.allocated).filter(|wasted| *wasted >= settings.ignore_bytes)?;
    let excess = (wasted * 100 / figures.allocated.max(1)).checked_sub(settings.threshold_lower)?;
    let span = settings.threshold_upper.saturating_sub(settings.threshold_lower).max(1);
    let range = settings.cycle_max.saturating_sub(settings.cycle_min) as usize;
    Some(settings.cycle_min + (range * excess.min(span) / span) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::Settings;

    #[test]
    fn effort_rises_with_waste_between_the_thresholds() {
        let settings = Settings::default().defrag;
        let effort = |allocated_mb: usize, active_mb: usize| {
            percent_of_time(
                Figures { allocated: allocated_mb << 20, active: active_mb << 20, resident: 0 },
                &settings,
            )
        };
        assert_eq!(effort(10, 100), None);
        assert_eq!(effort(10_000, 10_900), None);
        assert_eq!(
            [effort(1000, 1100), effort(1000, 1550), effort(1000, 9000)],
            [Some(1), Some(13), Some(25)]
        );
    }
}
