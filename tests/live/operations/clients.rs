//! The metrics, and clients that misbehave on either of a node's sockets.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::*;

const CONFIG: &str = "metrics = '127.0.0.1:9753'";
const READ_TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

#[test]
fn the_metrics_satisfy_promtool_and_agree_with_show_counters() -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), CONFIG)?;
    let core = &lab["core"];
    switched_stream(&lab)?.send(50)?;
    let (counters, metrics) = (core.counters()?, scrape(core)?);
    let file = lab.directory().join("metrics");
    fs::write(&file, &metrics)?;
    shell(core, &format!("promtool check metrics < {}", file.display()))?.success();

    let value = |name: &str| {
        let names = [format!("cutthru_{name}_total "), format!("cutthru_{name} ")];
        metrics.lines().find_map(|line| names.iter().find_map(|name| line.strip_prefix(name)))
    };
    for name in counters.keys() {
        assert!(value(name).is_some(), "{name} is not in\n{metrics}");
    }
    for name in ["routed", "swapped", "labels_in"] {
        assert_eq!(value(name), Some(counters[name].to_string().as_str()), "{name}");
    }
    assert_has(&metrics, &[r#"established{port="eth2"} 1"#, r#"drops_total{port="eth1"} 0"#]);
    let version = concat!("cutthru_build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"} 1");
    assert_has(&metrics, &[version]);
    assert!(value("uptime_seconds").is_some_and(|up| up.parse().is_ok_and(|up: f64| up > 0.0)));

    for (request, status) in
        [("GET / HTTP/1.1", "404"), ("POST /metrics HTTP/1.1", "405"), ("\x16\x03\x01", "400")]
    {
        let answer = exchange(http(core)?, format!("{request}\r\n\r\n").as_bytes())?;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");
    }
    Ok(())
}

#[test]
fn slow_and_oversized_clients_hold_up_neither_others_nor_the_adjacencies() -> Result<()> {
    let lab = TestLab::running(Topology::chain(3), CONFIG)?;
    let core = &lab["core"];
    let mut stream = switched_stream(&lab)?;
    stream.during(|| {
        // More of each than the node has room for.
        let mut slow: Vec<Box<dyn Read>> = Vec::new();
        for _ in 0..80 {
            let (mut scraper, mut client) = (http(core)?, control(core)?);
            scraper.write_all(b"GET /met")?;
            client.write_all(b"\"Por")?;
            slow.extend([Box::new(scraper) as Box<dyn Read>, Box::new(client)]);
        }
        assert_has(&scrape(core)?, &["cutthru_swapped_total"]);
        assert!(core.is_adjacent_to(&lab["edge1"])?);

        let endless = vec![b'a'; 4 << 20];
        assert_has(&exchange(http(core)?, &endless)?, &["HTTP/1.1 431"]);
        assert_has(&exchange(control(core)?, &endless)?, &["too long"]);
        assert_has(&exchange(control(core)?, b"hello\n")?, &["does not understand"]);
        for client in slow {
            assert_eq!(rest_of(client)?, "");
        }
        Ok(())
    })?;
    assert!(stream.tally().is_perfect(), "{:?}", stream.tally());
    for node in lab.nodes() {
        assert_eq!(node.counter("ifmp_resets")?, 0);
    }
    Ok(())
}

fn http(node: &Member) -> Result<TcpStream> {
    let stream = node.namespace().enter(|| TcpStream::connect("127.0.0.1:9753"))?;
    stream.set_read_timeout(READ_TIMEOUT)?;
    Ok(stream)
}

fn control(node: &Member) -> Result<UnixStream> {
    let path = node.namespace().enter(|| api::Socket::default().path())?;
    let stream = UnixStream::connect(path)?;
    stream.set_read_timeout(READ_TIMEOUT)?;
    Ok(stream)
}

fn scrape(node: &Member) -> Result<String> {
    let answer = exchange(http(node)?, b"GET /metrics HTTP/1.1\r\nHost: node\r\n\r\n")?;
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_default();
    assert_has(head, &["HTTP/1.1 200 OK", &format!("Content-Length: {}", body.len())]);
    Ok(body.to_owned())
}

fn exchange(mut stream: impl Read + Write, request: &[u8]) -> Result<String> {
    // The node may have heard enough before all is sent.
    let _ = stream.write_all(request);
    rest_of(stream)
}

/// Fails unless the node hangs up.
fn rest_of(mut stream: impl Read) -> Result<String> {
    let mut answer = Vec::new();
    match stream.read_to_end(&mut answer) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error.into()),
        _ => Ok(String::from_utf8(answer)?),
    }
}
