//! `cargo bench --bench funding_alerts -- [HOURS]`: false alarms, the time to detect a step, and
//! the coverage of the spread's errors, on the simulated market with a live curve.

mod common;

use jiff::{SignedDuration, Timestamp};
use skewd::engine::{Clock, Engine, Input, Settings};
use skewd::market::Expiry;
use skewd::sources::SimulatedMarket;
use skewd::wire::Message;
use skewd::wire::v1::{AlertChange, AlertKind};

const FUNDING: [AlertKind; 3] = [AlertKind::FundingLevel, AlertKind::FundingJump, AlertKind::InvertedCurve];
/// The alerts' hold time, so that two readings in a row are enough to raise one.
const CALM_STEP_SECONDS: i64 = 10;
const SESSION_HOURS: i64 = 5;
const TRIALS: u64 = 20;

struct Run {
    engine: Engine,
    market: SimulatedMarket,
    now: Timestamp,
}

impl Run {
    fn new(seed: u64) -> anyhow::Result<Self> {
        let engine = Engine::new(Settings::new(Clock::Wall, [common::spx()?]));
        let mut market = SimulatedMarket::new(common::spx()?, common::START, seed);
        market.dealer_leans = true;
        Ok(Self { engine, market, now: common::START })
    }

    fn step(&mut self, seconds: i64) -> anyhow::Result<Vec<Message>> {
        self.now += SignedDuration::from_secs(seconds);
        self.market.advance_to(self.now);
        let mut batch = self.market.snapshot();
        // Shorter expiries say nothing of funding, and would only slow the run.
        batch.series.retain(|series| series.expiry > Expiry::Instant(self.now + SignedDuration::from_hours(24 * 25)));
        self.engine.handle_input(self.now, Input::Curve("USD".parse()?, self.market.curve()));
        self.engine.handle_input(self.now, Input::Quotes("SPX".parse()?, batch));
        self.engine.run_fits(self.now);
        while self.engine.poll_notice().is_some() {}
        Ok(std::iter::from_fn(|| self.engine.poll_output()).map(|output| Message::from(&output)).collect())
    }
}

fn is_funding_alarm(message: &Message) -> bool {
    matches!(message, Message::Alert(alert) if FUNDING.contains(&alert.kind()) && alert.change() == AlertChange::Raised)
}

fn main() -> anyhow::Result<()> {
    common::use_one_thread()?;
    let hours: i64 = common::arguments().first().map_or(Ok(100), |hours| hours.parse())?;
    let (mut false_alarms, mut covered) = (0, std::collections::BTreeMap::<String, (f64, f64)>::new());
    for session in 0..hours / SESSION_HOURS {
        let mut run = Run::new(session.unsigned_abs())?;
        for _ in 0..SESSION_HOURS * 3600 / CALM_STEP_SECONDS {
            for message in run.step(CALM_STEP_SECONDS)? {
                false_alarms += usize::from(is_funding_alarm(&message));
                let Message::Funding(curve) = message else { continue };
                let headline = curve
                    .headline
                    .map(|headline| ("headline".to_owned(), headline.spread_bp, headline.spread_error_bp));
                let points = curve
                    .term_structure
                    .iter()
                    .map(|point| (format!("{:02}M", point.months), point.spread_bp, point.spread_error_bp));
                for (name, spread, error) in points.chain(headline) {
                    let hit = spread
                        .zip(error)
                        .is_some_and(|(spread, error)| (spread - run.market.funding_spread_bp).abs() <= 1.96 * error);
                    let (hits, total) = covered.entry(name).or_default();
                    (*hits, *total) = (*hits + f64::from(hit), *total + 1.0);
                }
            }
        }
    }

    let mut delays = Vec::new();
    for trial in 0..TRIALS {
        let mut run = Run::new(1000 + trial)?;
        (0..60).try_for_each(|_| run.step(CALM_STEP_SECONDS).map(drop))?;
        run.market.funding_spread_bp += 25.0;
        delays.push((1..=300).find(|_| run.step(1).is_ok_and(|messages| messages.iter().any(is_funding_alarm))));
    }

    let coverage: serde_json::Map<_, _> =
        covered.into_iter().map(|(name, (hits, total))| (name, (hits / total).into())).collect();
    let figures = serde_json::json!({
        "calm_hours": hours,
        "false_alarms": false_alarms,
        "steps_missed": delays.iter().filter(|delay| delay.is_none()).count(),
        "slowest_detection_seconds": delays.iter().flatten().max(),
        "coverage_of_95_percent_intervals": coverage,
    });
    println!("{figures}");
    Ok(())
}
