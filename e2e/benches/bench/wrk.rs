//! Generates HTTP load with wrk, which is driven by small Lua scripts.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_e2e::cache::{blob, cas};
use gleaner_e2e::process::run;

const CONNECTIONS: usize = 32;

/// Requests paths at random from a file that has one on each line.
const GET: &str = r#"
local requests = {}
function init(args)
  for path in io.lines(args[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
function request() return requests[math.random(#requests)] end
"#;

/// Sends each of the requests in a file once, in order. They all have the length that the second argument gives.
const REPLAY: &str = r#"
local file, length
function init(args) file, length = io.open(args[1], "rb"), tonumber(args[2]) end
function request() return file:read(length) or error("out of requests") end
"#;

/// Ends every script. It prints the requests a second, the p99 latency and the number of errors.
const REPORT: &str = r#"
function done(summary, latency)
  local e = summary.errors
  print("result", summary.requests / summary.duration * 1e6, latency:percentile(99), e.status + e.read + e.write + e.timeout)
end
"#;

/// What one run of wrk measured.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The rate of requests.
    pub per_second: f64,
    /// The 99th percentile of latency, in microseconds.
    pub p99: f64,
}

/// A Lua script for wrk, written to disk together with the data that it reads.
pub struct Script {
    file: PathBuf,
    arguments: Vec<String>,
}

impl Script {
    /// Writes the script and its data to `dir`. The data's path is the script's first argument.
    fn write(dir: &Path, name: &str, lua: &str, data: &[u8]) -> Self {
        let file = dir.join(name).with_extension("lua");
        let data_file = dir.join(name).with_extension("data");
        fs::write(&file, [lua, REPORT].concat()).unwrap();
        fs::write(&data_file, data).unwrap();
        Self { file, arguments: vec![data_file.display().to_string()] }
    }

    /// A script that fetches `paths` at random.
    pub fn get(dir: &Path, paths: &[String]) -> Self {
        Self::write(dir, "get", GET, paths.join("\n").as_bytes())
    }

    /// A script that uploads the blob of each seed once. With seeds that the server has never had, no write is a
    /// repeat.
    pub fn put(dir: &Path, seeds: Range<u64>, size: usize) -> Self {
        let requests: Vec<u8> = seeds.flat_map(|seed| put_request(seed, size)).collect();
        let mut script = Self::write(dir, "put", REPLAY, &requests);
        // The requests take over a gigabyte, so they are freed at once.
        drop(requests);
        script.arguments.push(put_request(0, size).len().to_string());

        // Flush the large data file, so that its writeback does not compete with the server.
        run(&mut Command::new("sync"));
        script
    }

    /// Runs wrk against `url`, and panics if any request fails.
    pub fn run(&self, url: &str, seconds: u32) -> Load {
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "--timeout", "20s", &format!("-c{CONNECTIONS}"), &format!("-d{seconds}s")]);
        wrk.arg("-s").arg(&self.file).args([url, "--"]).args(&self.arguments);
        let output = run(&mut wrk);

        let (_, report) = output.split_once("result").unwrap();
        let figures: Vec<f64> = report.split_whitespace().map(|word| word.parse().unwrap()).collect();
        let [per_second, p99, errors] = figures[..] else { panic!("{output}") };
        assert_eq!(errors, 0.0, "{output}");
        Load { per_second, p99 }
    }
}

/// The raw HTTP request that uploads one blob.
fn put_request(seed: u64, size: usize) -> Vec<u8> {
    let body = blob(seed, size);
    let head = format!("PUT {} HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n\r\n", cas(&body));
    [head.into_bytes(), body].concat()
}
