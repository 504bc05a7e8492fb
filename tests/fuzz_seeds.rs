//! The fuzz targets' seeds, which include what has crashed them, each with a few bytes changed too.

#[allow(unreachable_pub)]
#[path = "../fuzz/checks.rs"]
mod checks;

use rand::prelude::*;

const MUTATIONS: usize = 20;

fn replay(target: &str, check: fn(&[u8])) {
    let folder = format!("{}/fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"));
    let seeds: Vec<_> =
        std::fs::read_dir(folder).unwrap().map(|seed| seed.unwrap().path()).collect();
    assert!(!seeds.is_empty());
    for path in seeds {
        let (seed, mut rng) = (std::fs::read(&path).unwrap(), StdRng::seed_from_u64(1));
        println!("{}", path.display());
        check(&seed);
        for _ in 0..MUTATIONS {
            let mut changed = seed.clone();
            changed[rng.random_range(0..seed.len())] = rng.random();
            check(&changed);
        }
    }
}

macro_rules! targets {
    ($($target:ident)*) => {$(
        #[test]
        fn $target() {
            replay(stringify!($target), checks::$target);
        }
    )*};
}

targets!(bitmap manifest parquet_file peer_request task ticket);
