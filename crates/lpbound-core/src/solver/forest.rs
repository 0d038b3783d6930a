//! Relaxes a cyclic program to a forest. Dropping an equality only adds rows, so the result is
//! still a bound.

use super::{Atom, Components, Edge, Program};

impl Program {
    /// A forest whose bound is at least this program's, and for each of its edges the edge it was.
    /// Variables from `preferred` on are kept before all others.
    pub(crate) fn forest(&self, preferred: usize) -> (Program, Vec<usize>) {
        let node = |atom: usize| self.variables + atom;
        let mut components = Components::new(node(self.atoms.len()));
        let mut kept = vec![false; self.edges.len()];
        let mut checks = vec![false; self.atoms.len()];
        for (index, edge) in self.edges.iter().enumerate().filter(|(_, e)| e.variable >= preferred) {
            kept[index] = components.unite(edge.variable, node(edge.atom));
        }
        // The atoms that cost least when they merely check a cycle come last.
        let mut order: Vec<usize> = (0..self.atoms.len()).collect();
        order.sort_by(|&a, &b| {
            let (a, b) = (&self.atoms[a], &self.atoms[b]);
            b.log_multiplicity.total_cmp(&a.log_multiplicity).then(a.log_rows.total_cmp(&b.log_rows))
        });
        let mut edges: Vec<usize> = Vec::new();
        for atom in order {
            edges.clear();
            edges.extend(self.atoms[atom].edges.clone());
            edges.sort_by(|&a, &b| self.edges[a].curve.log_max().total_cmp(&self.edges[b].curve.log_max()));
            if let [best, _, ..] = edges[..] {
                // Where other atoms already connect all its variables, each of their rows meets at
                // most `multiplicity` rows of this one.
                let home = components.find(self.edges[best].variable);
                checks[atom] = self.atoms[atom].log_multiplicity < self.edges[best].curve.log_max()
                    && edges.iter().all(|&e| !kept[e] && components.find(self.edges[e].variable) == home);
            }
            for &edge in edges.iter().filter(|_| !checks[atom]) {
                kept[edge] |= components.unite(self.edges[edge].variable, node(atom));
            }
        }

        let mut forest = Program { variables: self.variables, ..Program::default() };
        let mut origins = Vec::with_capacity(self.edges.len());
        for (index, atom) in self.atoms.iter().enumerate() {
            let first = origins.len();
            origins.extend(atom.edges.clone().filter(|&edge| kept[edge]));
            forest.atoms.push(Atom {
                log_rows: if checks[index] { atom.log_multiplicity } else { atom.log_rows },
                log_multiplicity: f64::INFINITY,
                edges: first..origins.len(),
            });
        }
        forest.edges = origins.iter().map(|&edge| Edge::clone(&self.edges[edge])).collect();
        (forest, origins)
    }
}
