//! Maximum flows and minimum cuts in a small network with real capacities.

/// A residual capacity below this counts as none, which can only understate a flow.
const DUST: f64 = 1e-14;

/// A network whose source is implicit: each node has a supply.
pub(super) struct Network {
    supplies: Vec<f64>,
    /// The arcs into each node. Arcs 2i and 2i + 1 are each other's reverse.
    into: Vec<Vec<usize>>,
    tails: Vec<usize>,
    capacities: Vec<f64>,
}

impl Network {
    pub fn new(nodes: usize) -> Network {
        Network { supplies: vec![0.0; nodes], into: vec![Vec::new(); nodes], tails: Vec::new(), capacities: Vec::new() }
    }

    pub fn supply(&mut self, node: usize, amount: f64) {
        self.supplies[node] += amount;
    }

    pub fn connect(&mut self, a: usize, b: usize, forward: f64, backward: f64) {
        for (tail, head, capacity) in [(a, b, forward), (b, a, backward)] {
            self.into[head].push(self.tails.len());
            self.tails.push(tail);
            self.capacities.push(capacity);
        }
    }

    /// A flow into `sink` of at most `enough`. If it is less, the nodes on the sink's side of a
    /// minimum cut come with it.
    pub fn flow_to(&self, sink: usize, enough: f64) -> (f64, Vec<bool>) {
        let (mut supplies, mut capacities) = (self.supplies.clone(), self.capacities.clone());
        let mut reached = vec![false; supplies.len()];
        let mut onward = vec![0; supplies.len()];
        let mut queue = Vec::with_capacity(supplies.len());
        let mut flow = 0.0;
        while flow < enough {
            // Search backward from the sink, breadth first, for a node with supply left.
            reached.fill(false);
            reached[sink] = true;
            queue.clear();
            queue.push(sink);
            let mut at = 0;
            while at < queue.len() && supplies[queue[at]] <= DUST {
                for &arc in &self.into[queue[at]] {
                    let tail = self.tails[arc];
                    if capacities[arc] > DUST && !std::mem::replace(&mut reached[tail], true) {
                        onward[tail] = arc;
                        queue.push(tail);
                    }
                }
                at += 1;
            }
            let Some(&origin) = queue.get(at) else { break };
            let step = |node: usize| (node != sink).then(|| onward[node]);
            let path = || std::iter::successors(step(origin), |&arc| step(self.tails[arc ^ 1]));
            let amount = path().fold(supplies[origin], |amount, arc| amount.min(capacities[arc]));
            for arc in path() {
                capacities[arc] -= amount;
                capacities[arc ^ 1] += amount;
            }
            supplies[origin] -= amount;
            flow += amount;
        }
        (flow.min(enough), reached)
    }
}
