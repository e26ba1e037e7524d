//! The commands that need no server.

use std::io::Write;

use skewd::wire::v1;

use crate::support::*;

const DATE_LINE: &str = "Date: January 10, 2024 at 10:15 AM EST";

fn chain() -> String {
    cboe_table(&small_snapshot(&mut spx_market(morning())), DATE_LINE)
}

#[test]
fn fit_reads_a_gzipped_table_and_its_days_curve() {
    let scratch = Scratch::new();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(chain().as_bytes()).unwrap();
    let file = scratch.write("chain.dat", gzip.finish().unwrap());
    let ois =
        scratch.write("ois.csv", "date,tenor,rate\n2024-01-11,10Y,0.01\n2024-01-10,10Y,0.04\n2024-01-09,10Y,0.02\n");
    let surface: v1::Surface = json(&["fit", &file, "--ois", &ois, "--alpha", "0.25"]);
    assert_eq!(surface.header.unwrap().as_of, Some(morning().into()));
    assert!((surface.funding.unwrap().spread_bp.unwrap() - 30.0).abs() < 6.0);
    assert!(surface.slices.iter().all(|slice| slice.ats.unwrap().alpha == 0.25));
    assert!(stdout(&["fit", &file, "--ois", &ois]).contains("Funding: spread"));
}

#[test]
fn a_table_resaved_by_a_spreadsheet_gives_the_same_surface() {
    let (scratch, clean) = (Scratch::new(), chain());
    let european = clean.replace(',', ";").replace('.', ",").replace('\n', "\r\n").to_lowercase();
    let utf16: Vec<u8> =
        format!("\u{feff}{}", clean.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let expected = stdout(&["fit", &scratch.write("clean.csv", &clean), "--json"]);
    for bytes in [european.into_bytes(), utf16] {
        assert_eq!(stdout(&["fit", &scratch.write("saved.csv", bytes), "--json"]), expected);
    }
}

#[test]
fn price_gives_the_quote_files_ats_prices_from_the_published_parameters() {
    let scratch = Scratch::new();
    let surface: v1::Surface =
        json(&["fit", &scratch.write("chain.csv", chain()), "--quotes-csv", &scratch.path("out.csv")]);
    let slice = surface.slices.last().unwrap();
    let last_row = std::fs::read_to_string(scratch.path("out.csv")).unwrap().lines().last().unwrap().to_owned();
    let cells: Vec<&str> = last_row.split(',').collect();
    let v1::AtsParameters { alpha, sigma, k, eta } = slice.ats.unwrap();
    let terms = format!("--years {} --forward {} --discount {}", slice.years, slice.forward, slice.discount.unwrap());
    let line = format!("price ats alpha={alpha} sigma={sigma} k={k} eta={eta} {terms} --strike {} --put", cells[2]);
    let rows: serde_json::Value = json(&line.split(' ').collect::<Vec<_>>());
    assert!((rows[0]["price"].as_f64().unwrap() - cells[6].parse::<f64>().unwrap()).abs() < 1e-7);
}

#[test]
fn a_bad_file_gets_one_message_with_the_place_and_the_cause() {
    let scratch = Scratch::new();
    let good = scratch.write("chain.csv", chain());
    for (args, expected) in [
        (vec![scratch.path("absent.csv")], "absent.csv: No such file"),
        (vec![scratch.write("empty.csv", "")], "empty.csv: the file is empty"),
        (vec![scratch.write("other.csv", "a,b\n1,2\n")], "other.csv: found no header row"),
        (vec![scratch.write("undated.csv", chain().replace(DATE_LINE, ""))], "--as-of"),
        (vec![good.clone(), "--as-of".into(), "2040-01-03T15:00:00Z".into()], "expired"),
        (
            vec![good.clone(), "--ois".into(), scratch.write("a.csv", "date,tenor,rate\n2024-01-10,1Y,x\n")],
            "a.csv, line 2",
        ),
        (
            vec![good.clone(), "--ois".into(), scratch.write("b.csv", "date,tenor,rate\n2024-01-10,1Y,0.3\n")],
            "give --ois-unit",
        ),
        (vec![good, "--alpha".into(), "1".into()], "alpha must be at least 0 and under 1"),
    ] {
        let message = failure(&["fit"].into_iter().chain(args.iter().map(String::as_str)).collect::<Vec<_>>());
        assert!(message.matches("error:").count() == 1 && message.contains(expected), "{args:?}: {message}");
    }
}

#[test]
fn a_bad_setting_gets_one_message_with_the_place_and_the_cause() {
    let scratch = Scratch::new();
    for (config, expected) in [
        ("[surface]\nalfa = 0.5", "line 2: unknown field `alfa`"),
        ("\n[surface]\nalpha = 1.5", "line 3, alpha: alpha must be at least 0 and under 1"),
        ("[underlyings.SPX.filter]\nparticles = 0", "underlyings.SPX: filter.particles must be"),
        ("[alerts.funding_level]\nwarning = nan", "clear <= warning"),
        ("[underlyings.ABC]", "ABC is not a preset"),
        ("[underlyings.SPX]\ntime_zone = 'Mars'", "\"Mars\" is not a name"),
        ("[underlyings.SPX]\nclose = '08:00'", "trading hours need open <"),
    ] {
        let message = failure(&["run", "--config", &scratch.write("bad.toml", config)]);
        assert!(
            message.lines().count() == 1 && message.contains("bad.toml") && message.contains(expected),
            "{message}"
        );
    }
}

#[test]
fn impossible_prices_name_the_broken_condition() {
    for (parameters, expected) in [
        ("alpha=0.5 sigma=-1 k=1 eta=1 --years 1", "sigma must be positive"),
        ("alpha=0.5 sigma=0.2 k=1 --years 1", "eta is missing"),
        ("alpha=0.5 sigma=0.2 k=1 eta=1 rho=1 --years 1", "no parameter rho"),
        ("alpha=0.5 sigma=0.2 k=1 eta=1 --years -1", "years must be positive"),
    ] {
        let line = format!("price ats {parameters} --forward 100 --strike 100");
        assert!(failure(&line.split(' ').collect::<Vec<_>>()).contains(expected), "{line}");
    }
}
