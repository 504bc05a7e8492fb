use rand::prelude::*;

use super::*;

const MB: u64 = 1_000_000;
const BUDGET: Budget = Budget { extra: 0.02, manifest_bytes: 1000 };

struct Packed {
    plan: Plan,
    chunks: Vec<Chunk>,
}

/// Packs a file with the given chunk sizes in each row group.
fn pack(row_groups: &[Vec<u64>], code: &str, layout: Layout) -> Packed {
    let mut end = 4;
    let mut chunks = Vec::new();
    for (row_group, sizes) in row_groups.iter().enumerate() {
        for size in sizes {
            chunks.push(Chunk { range: end..end + size, row_group });
            end += size;
        }
    }
    let plan = Plan::new(end + 900, &chunks, code.parse().unwrap(), layout, BUDGET);
    assert_eq!(plan.size(), end + 900);
    Packed { plan, chunks }
}

impl Packed {
    fn split(&self) -> usize {
        self.chunks.iter().filter(|chunk| self.plan.whole(chunk.range.clone()).is_none()).count()
    }

    fn extra(&self) -> f64 {
        let code = self.plan.code();
        let stored = self.plan.block_file_bytes() + BUDGET.manifest_bytes * (code.m() as u64 + 1);
        stored as f64 / code.ideal_bytes(self.plan.size()) - 1.0
    }

    fn row_groups_together(&self) -> usize {
        let groups = self.chunks.chunk_by(|a, b| a.row_group == b.row_group);
        groups
            .filter(|g| self.plan.whole(g[0].range.start..g[g.len() - 1].range.end).is_some())
            .count()
    }
}

#[test]
fn every_layout_meets_the_budget_on_random_files() {
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let scale = *[MB, 30 * MB, 900 * MB].choose(&mut rng).unwrap();
        let columns = rng.random_range(1..20);
        let row_groups: Vec<Vec<u64>> = (0..rng.random_range(1..12))
            .map(|_| {
                (0..columns)
                    .map(|_| rng.random_range(scale / 2..scale) << rng.random_range(0..4))
                    .collect()
            })
            .collect();
        let code = *["1+1", "2+1", "4+2", "6+3", "10+4", "3+0"].choose(&mut rng).unwrap();
        let [fixed, chunks, auto] = [Layout::Fixed, Layout::Chunks, Layout::Auto]
            .map(|layout| pack(&row_groups, code, layout));
        for packed in [&fixed, &chunks, &auto] {
            assert!(packed.extra() <= BUDGET.extra, "seed {seed}: {}", packed.extra());
        }
        if chunks.plan.layout() == Layout::Chunks {
            assert_eq!((chunks.split(), auto.split()), (0, 0), "seed {seed}");
        }
    }
}

#[test]
fn chunks_follows_the_papers_algorithm() {
    // 10 opens a stripe and 6+4 fill it; 5 opens the next and 3+2 fill that.
    let packed = pack(&[[10, 6, 5, 4, 3, 2].map(|n| n * MB).to_vec()], "2+1", Layout::Chunks);
    let stripe_of = |chunk: &Chunk| packed.plan.whole(chunk.range.clone()).unwrap().stripe;
    assert_eq!(packed.chunks.iter().map(stripe_of).collect::<Vec<_>>(), [0, 0, 1, 0, 1, 1]);
}

#[test]
fn one_giant_chunk_is_the_only_one_that_auto_splits() {
    let file = [[50, 3, 3, 2, 2, 1, 1, 1].map(|n| n * MB).to_vec()];
    assert_eq!(pack(&file, "6+3", Layout::Auto).split(), 1);
    assert_eq!(pack(&file, "6+3", Layout::Chunks).plan.layout(), Layout::Fixed);
}

#[test]
fn auto_keeps_a_row_group_in_each_block_when_ten_share_six() {
    let sizes = [95, 350, 140, 15, 46, 370, 30, 30, 15, 10, 90, 90, 90, 15, 23, 790];
    let file = vec![sizes.map(|n| n * 10_000).to_vec(); 10];
    let packed = pack(&file, "6+3", Layout::Auto);
    assert_eq!((packed.split(), packed.row_groups_together()), (0, 6));
    assert!(packed.extra() < 0.002, "{}", packed.extra());
}

#[test]
fn a_tiny_file_is_not_cut_up_to_save_bytes() {
    assert_eq!(pack(&[vec![700, 40]], "6+3", Layout::Auto).split(), 0);
}

#[test]
fn other_files_get_even_fixed_blocks() {
    let code = "6+3".parse().unwrap();
    for size in [0, 1, 5, 6, 7, 6 * FIXED_BLOCK_BYTES, 6 * FIXED_BLOCK_BYTES + 1, 1 << 44] {
        let plan = Plan::new(size, &[], code, Layout::Auto, BUDGET);
        let height: u64 = (0..plan.stripes()).map(|stripe| plan.block_lengths(stripe)[6]).sum();
        assert_eq!((plan.size(), plan.layout(), height), (size, Layout::Fixed, size.div_ceil(6)));
        assert!(u64::from(plan.stripes()) <= MAX_STRIPES);
    }
}
