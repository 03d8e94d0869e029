//! Ordering transfers so that few blocks are overwritten before they are read.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::matching::Transfer;

/// For each block, the index of the transfer that writes it.
pub struct Writers(Vec<Option<u32>>);

impl Writers {
    pub fn of(transfers: &[Transfer]) -> Self {
        let end = transfers.iter().flat_map(|transfer| &transfer.target).max();
        let mut writers = vec![None; end.map_or(0, |&last| last as usize + 1)];
        for (index, transfer) in (0..).zip(transfers) {
            transfer.target.iter().for_each(|&block| writers[block as usize] = Some(index));
        }
        Self(writers)
    }

    pub fn get(&self, block: u32) -> Option<usize> {
        Some((*self.0.get(block as usize)?)? as usize)
    }
}

/// Neighbours, each with the number of blocks at stake.
type Edges = Vec<Vec<(usize, i64)>>;

struct Graph {
    /// The transfers that overwrite a transfer's source, and so should come after it.
    after: Edges,
    before: Edges,
}

pub fn arrange(mut transfers: Vec<Transfer>) -> Vec<Transfer> {
    let graph = Graph::of(&transfers);
    let order = graph.shorten_stashes(&graph.break_cycles());
    order.into_iter().map(|index| std::mem::take(&mut transfers[index])).collect()
}

impl Graph {
    fn of(transfers: &[Transfer]) -> Self {
        let writers = Writers::of(transfers);
        let (mut after, mut before) = (Vec::new(), vec![Vec::new(); transfers.len()]);
        for (reader, transfer) in transfers.iter().enumerate() {
            let mut shared = BTreeMap::new();
            for writer in transfer.source.iter().filter_map(|&block| writers.get(block)) {
                *shared.entry(writer).or_default() += 1;
            }
            shared.remove(&reader);
            shared.iter().for_each(|(&writer, &blocks)| before[writer].push((reader, blocks)));
            after.push(shared.into_iter().collect());
        }
        Self { after, before }
    }

    /// A rank for each transfer, with little weight on edges that point to a lower rank:
    /// the greedy heuristic of Eades, Lin and Smyth.
    fn break_cycles(&self) -> Vec<usize> {
        let weigh = |edges: &Edges| -> Vec<i64> {
            edges.iter().map(|edges| edges.iter().map(|(_, blocks)| blocks).sum()).collect()
        };
        let (mut outgoing, mut incoming) = (weigh(&self.after), weigh(&self.before));
        let urgency =
            |outgoing: i64, incoming: i64| (incoming == 0, outgoing == 0, outgoing - incoming);
        let count = outgoing.len();
        let mut heap: BinaryHeap<_> = (0..count)
            .map(|node| (urgency(outgoing[node], incoming[node]), Reverse(node)))
            .collect();
        let mut ranks = vec![None; count];
        let (mut front, mut back) = (0, count);
        while let Some((noted, Reverse(node))) = heap.pop() {
            if ranks[node].is_some() || noted != urgency(outgoing[node], incoming[node]) {
                continue;
            }
            if outgoing[node] == 0 && incoming[node] > 0 {
                back -= 1;
                ranks[node] = Some(back);
            } else {
                ranks[node] = Some(front);
                front += 1;
            }
            self.after[node].iter().for_each(|&(other, blocks)| incoming[other] -= blocks);
            self.before[node].iter().for_each(|&(other, blocks)| outgoing[other] -= blocks);
            for &(other, _) in self.after[node].iter().chain(&self.before[node]) {
                heap.push((urgency(outgoing[other], incoming[other]), Reverse(other)));
            }
        }
        ranks.into_iter().flatten().collect()
    }

    /// An order that keeps every edge that `ranks` keeps, and frees stashes as soon as it can.
    fn shorten_stashes(&self, ranks: &[usize]) -> Vec<usize> {
        let kept = |from: usize, to: usize| ranks[from] < ranks[to];
        let entry = |node: usize| {
            let made = self.before[node].iter().filter(|&&(reader, _)| !kept(reader, node));
            let used = self.after[node].iter().filter(|&&(writer, _)| !kept(node, writer));
            let growth: i64 = made.map(|edge| edge.1).chain(used.map(|edge| -edge.1)).sum();
            // Those that add to the stash keep their ranks, so one cycle ends before the next starts.
            Reverse((growth.signum(), ranks[node], node))
        };
        let mut awaited: Vec<usize> = (0..ranks.len())
            .map(|node| self.before[node].iter().filter(|&&(reader, _)| kept(reader, node)).count())
            .collect();
        let mut ready: BinaryHeap<_> =
            (0..ranks.len()).filter(|&node| awaited[node] == 0).map(entry).collect();
        let mut order = Vec::with_capacity(ranks.len());
        while let Some(Reverse((_, _, node))) = ready.pop() {
            order.push(node);
            for &(writer, _) in self.after[node].iter().filter(|&&(writer, _)| kept(node, writer)) {
                awaited[writer] -= 1;
                if awaited[writer] == 0 {
                    ready.push(entry(writer));
                }
            }
        }
        order
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn first_targets(moves: &[(Range<u32>, Range<u32>)]) -> Vec<u32> {
        let transfers = moves.iter().cloned().map(|(source, target)| Transfer {
            source: source.collect(),
            target: target.collect(),
            exact: false,
        });
        arrange(transfers.collect()).iter().map(|transfer| transfer.target[0]).collect()
    }

    #[test]
    fn a_chain_runs_from_its_free_end() {
        assert_eq!(first_targets(&[(1..2, 2..3), (2..3, 3..4), (3..4, 4..5)]), [4, 3, 2]);
    }

    #[test]
    fn a_cycle_is_broken_where_it_is_thinnest() {
        assert_eq!(first_targets(&[(19..30, 0..10), (0..10, 10..20)]), [10, 0]);
    }

    #[test]
    fn one_swap_ends_before_the_next_starts() {
        let swaps = [(3..4, 1..2), (4..5, 2..3), (1..2, 3..4), (2..3, 4..5)];
        assert_eq!(first_targets(&swaps), [1, 3, 2, 4]);
    }
}
