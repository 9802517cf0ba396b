//! The benchmark's load generator and upstream. Unlike the usual tools it checks every answer and
//! follows chains of refresh tokens, and it is cheap enough for both to share one core.
//!
//!     load send PORT CONNECTIONS SECONDS COUNT EXPECTED REQUEST [REFRESH]
//!     load serve PORT BODY
//!
//! `send` stops after SECONDS or COUNT answers. Each must contain EXPECTED. With REFRESH, every
//! request after a connection's first is that, with `{}` replaced by the last refresh token.
//! `{n}` in REQUEST becomes a number that differs each time. A REQUEST of `@FILE` takes that
//! file's requests in turn, which NUL separates. A request is its head without content-length, an
//! empty line, and its body.

use std::{
    error::Error,
    fs,
    io::{self, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match Vec::from_iter(arguments.iter().map(String::as_str)).as_slice() {
        ["serve", port, body] => serve(port.parse()?, body),
        ["send", port, connections, seconds, count, expected, request, refresh @ ..] => {
            let load =
                Load { port: port.parse()?, expected, request, refresh: refresh.first().copied() };
            load.run(
                connections.parse()?,
                Duration::from_secs_f64(seconds.parse()?),
                count.parse()?,
            )
        }
        _ => Err("see the top of bench/load.rs for the arguments".into()),
    }
}

struct Load<'a> {
    port: u16,
    expected: &'a str,
    request: &'a str,
    refresh: Option<&'a str>,
}

impl Load<'_> {
    /// Keeps one request in flight on each connection, and reads them in turn. It prints the count,
    /// the rate, the median and 99th percentile of the latency in milliseconds, and the last answer's body.
    fn run(&self, connections: usize, duration: Duration, count: usize) -> Result<()> {
        let (fixed, mut number) = (frame(self.request), u64::from(std::process::id()) << 32);
        let varies = fixed.contains("{n}");
        let file = self.request.strip_prefix('@').map(fs::read_to_string).transpose()?;
        let listed = Vec::from_iter(file.iter().flat_map(|it| it.split('\0')));
        let mut request = || {
            number += 1;
            if !listed.is_empty() {
                frame(listed[(number % listed.len() as u64) as usize])
            } else if varies {
                frame(&self.request.replace("{n}", &number.to_string()))
            } else {
                fixed.clone()
            }
        };
        let start = Instant::now();
        let mut lanes = Vec::new();
        for _ in 0..connections {
            let mut stream = self.connect()?;
            stream.write_all(request().as_bytes())?;
            lanes.push((stream, Instant::now()));
        }
        let (mut buffer, mut latencies, mut last) = (vec![0; 1 << 16], Vec::new(), String::new());
        while !lanes.is_empty() {
            let is_last_pass =
                start.elapsed() >= duration || latencies.len() + lanes.len() >= count;
            for (stream, sent) in &mut lanes {
                let answer = read_message(stream, &mut buffer)?;
                latencies.push(sent.elapsed());
                if !answer.contains(self.expected) {
                    return Err(format!("a wrong answer: {answer}").into());
                }
                // Envoy does this after a 400 of its own.
                if answer
                    .split("\r\n\r\n")
                    .next()
                    .is_some_and(|head| head.contains("connection: close"))
                {
                    *stream = self.connect()?;
                }
                *sent = Instant::now();
                match self.refresh {
                    _ if is_last_pass => answer.clone_into(&mut last),
                    None => stream.write_all(request().as_bytes())?,
                    Some(refresh) => {
                        let token = between(answer, "\"refresh_token\":\"", "\"")
                            .ok_or("no refresh token")?;
                        stream.write_all(frame(&refresh.replace("{}", token)).as_bytes())?;
                    }
                }
            }
            if is_last_pass {
                lanes.clear();
            }
        }
        let rate = latencies.len() as f64 / start.elapsed().as_secs_f64();
        latencies.sort();
        let [p50, p99] =
            [50, 99].map(|share| latencies[latencies.len() * share / 100].as_secs_f64() * 1000.0);
        println!(
            "{} {rate} {p50} {p99} {}",
            latencies.len(),
            last.split_once("\r\n\r\n").unwrap_or_default().1
        );
        Ok(())
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(stream)
    }
}

fn serve(port: u16, body: &str) -> Result<()> {
    let headers = "content-type: application/json\r\ncache-control: no-store\r\npragma: no-cache";
    let response = frame(&format!("HTTP/1.1 200 OK\r\n{headers}\r\n\r\n{body}"));
    for stream in TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.incoming() {
        let (mut stream, response) = (stream?, response.clone());
        thread::spawn(move || -> io::Result<()> {
            let mut buffer = vec![0; 1 << 16];
            stream.set_nodelay(true)?;
            loop {
                read_message(&mut stream, &mut buffer)?;
                stream.write_all(response.as_bytes())?;
            }
        });
    }
    Ok(())
}

fn frame(message: &str) -> String {
    let (head, body) = message.split_once("\r\n\r\n").unwrap_or((message, ""));
    format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

/// One message that has a content-length, or no body.
fn read_message<'a>(stream: &mut TcpStream, buffer: &'a mut [u8]) -> io::Result<&'a str> {
    let mut filled = 0;
    loop {
        match stream.read(&mut buffer[filled..])? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => filled += count,
        }
        let text = str::from_utf8(&buffer[..filled]).map_err(io::Error::other)?;
        let Some((head, body)) = text.split_once("\r\n\r\n") else { continue };
        let length =
            head.split_once("ength: ").and_then(|(_, rest)| rest.lines().next()?.parse().ok());
        if body.len() >= length.unwrap_or(0) {
            return str::from_utf8(&buffer[..filled]).map_err(io::Error::other);
        }
    }
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}
