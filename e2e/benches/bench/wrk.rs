//! Load from wrk.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use gleaner_e2e::cache::{blob, cas};
use gleaner_e2e::process::run;

/// Picks one of the paths in a file at random.
const GET: &str = r#"
local requests = {}
function init(args)
  for path in io.lines(args[1]) do requests[#requests + 1] = wrk.format("GET", path) end
end
function request() return requests[math.random(#requests)] end
"#;
/// Sends each of the requests in a file once, in order. They are all of one length.
const REPLAY: &str = r#"
local file, length
function init(args) file, length = io.open(args[1], "rb"), tonumber(args[2]) end
function request() return file:read(length) or error("out of requests") end
"#;
const REPORT: &str = r#"
function done(summary, latency)
  local e = summary.errors
  print("result", summary.requests / summary.duration * 1e6, latency:percentile(99), e.status + e.read + e.write + e.timeout)
end
"#;

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub per_second: f64,
    /// In microseconds.
    pub p99: f64,
}

pub struct Script {
    file: PathBuf,
    arguments: Vec<String>,
    pub connections: usize,
}

impl Script {
    fn new(dir: &Path, name: &str, lua: &str, data: &[u8], more: Option<String>) -> Self {
        let [file, input] = ["lua", "data"].map(|extension| dir.join(name).with_extension(extension));
        fs::write(&file, [lua, REPORT].concat()).and_then(|()| fs::write(&input, data)).unwrap();
        Self { file, arguments: [input.display().to_string()].into_iter().chain(more).collect(), connections: 32 }
    }

    pub fn get(dir: &Path, name: &str, paths: &[String]) -> Self {
        Self::new(dir, name, GET, paths.join("\n").as_bytes(), None)
    }

    /// Content that the server has never had, so that no write is a repeat.
    pub fn put(dir: &Path, seeds: std::ops::Range<u64>, size: usize) -> Self {
        let request = |seed| {
            let body = blob(seed, size);
            [format!("PUT {} HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n\r\n", cas(&body)).into_bytes(), body]
                .concat()
        };
        let script = Self::new(
            dir,
            "put",
            REPLAY,
            &seeds.flat_map(request).collect::<Vec<u8>>(),
            Some(request(0).len().to_string()),
        );
        run(&mut Command::new("sync"));
        script
    }

    pub fn run(&self, url: &str, seconds: u32) -> Load {
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "--timeout", "20s", &format!("-c{}", self.connections), &format!("-d{seconds}s"), "-s"])
            .arg(&self.file);
        let output = run(wrk.args([url, "--"]).args(&self.arguments));
        let figures: Vec<f64> =
            output.split_once("result").unwrap().1.split_whitespace().map(|word| word.parse().unwrap()).collect();
        assert_eq!(figures[2], 0.0, "{output}");
        Load { per_second: figures[0], p99: figures[1] }
    }
}
