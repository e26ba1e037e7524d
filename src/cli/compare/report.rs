//! Several models' fits to one chain with their plots, as one page.

use maud::html;

use super::{TITLES, Timed, cells};
use crate::calibration::QuotedExpiry;
use crate::market::Quote;
use crate::market::time::DAYS_PER_YEAR;
use crate::numerics::stats::mean;
use crate::views::chart::{self, Chart, GREY, Scale};
use crate::views::{self, Panel, smile, status, surface};

const MAX_SMILES: usize = 11;

pub(super) fn html(title: &str, notes: &[String], chain: &[QuotedExpiry], fits: &[Timed]) -> String {
    let mut order: Vec<usize> = (0..chain.len()).collect();
    order.sort_by(|&a, &b| chain[a].years.total_cmp(&chain[b].years));
    let shown = chain.len().min(MAX_SMILES);
    let spread = (0..shown).map(|place| order[place * (chain.len() - 1) / (shown - 1).max(1)]);
    let smiles = spread.map(|index| smiles(chain, fits, index));
    let body = html! {
        (status::notes(notes))
        (Panel::new("Errors in price", views::table(&TITLES, fits.iter().map(cells)))
            .note(format!("Over all {} expiries, of which {shown} are drawn.", chain.len())))
        (views::grid([errors(chain, fits, &order)].into_iter().chain(smiles)))
    };
    views::report(&format!("Models of {title}"), body)
}

fn errors(chain: &[QuotedExpiry], fits: &[Timed], order: &[usize]) -> Panel {
    let mut chart = Chart::new(surface::MATURITY, (Scale::Log, "Root mean squared error"));
    for (place, (candidate, fitted, _)) in fits.iter().enumerate() {
        let error = |&index: &usize| {
            let square = |(quote, price): (&Quote, &f64)| (price - quote.bid.price.midpoint(quote.ask.price)).powi(2);
            let squares = chain[index].quotes.iter().zip(&fitted.prices[index]).map(square);
            (DAYS_PER_YEAR * chain[index].years, mean(squares).map_or(f64::NAN, f64::sqrt))
        };
        chart = chart.line(&candidate.to_string(), chart::colour(place), order.iter().map(error));
    }
    Panel::new("Error by expiry", chart)
}

fn smiles(chain: &[QuotedExpiry], fits: &[Timed], index: usize) -> Panel {
    let QuotedExpiry { years, forward, discount, ref quotes } = chain[index];
    let volatility = |quote: &Quote, premium: f64| {
        let time_value = premium / discount - quote.right.payoff(forward, quote.strike);
        smile::volatility(quote.strike / forward, time_value / forward, years)
    };
    let mark = |quote: &Quote| [quote.strike, volatility(quote, quote.bid.price), volatility(quote, quote.ask.price)];
    let mut chart = Chart::new(smile::STRIKE, smile::VOLATILITY).bars("Bid to ask", GREY, quotes.iter().map(mark));
    for (place, (candidate, fitted, _)) in fits.iter().enumerate() {
        let points =
            quotes.iter().zip(&fitted.prices[index]).map(|(quote, &price)| (quote.strike, volatility(quote, price)));
        chart = chart.line(&candidate.to_string(), chart::colour(place), points);
    }
    Panel::new(format!("{:.1} days", DAYS_PER_YEAR * years), chart)
}
