//! A column to collect.

use crate::catalog;
use crate::pg::scalar::{Hasher, Scalar};
use crate::pg::sys;
use lpbound_core::Norms;
use lpbound_core::summary::choice::{Declared, Hint, KeyType};
use lpbound_core::summary::{ColumnId, ColumnSummary};

pub struct Column {
    pub number: i16,
    pub name: String,
    pub scalar: Scalar,
    pub hint: Hint,
    /// The table and column that a foreign key makes it refer to, or zeros.
    pub refers_to: (u32, ColumnId),
}

impl Column {
    pub fn id(&self) -> ColumnId {
        self.number as ColumnId
    }

    pub fn summary(&self, nulls: u64, norms: Norms) -> ColumnSummary {
        let signature = catalog::signature(self.scalar.type_id, self.scalar.collation);
        ColumnSummary { id: self.id(), signature, collated: false, nulls, norms }
    }

    pub fn declared(&self) -> Declared {
        use sys::{ANYENUMOID, BPCHAROID, INT2OID, INT4OID, INT8OID, TEXTOID, UUIDOID};
        let key_type = match self.scalar.operand {
            _ if self.scalar.is_composite() => KeyType::Unusable,
            INT2OID | INT4OID | INT8OID | TEXTOID | BPCHAROID | UUIDOID | ANYENUMOID => KeyType::Usual,
            _ => KeyType::Rare,
        };
        let domain = Hasher::new(self.scalar).map(|hasher| hasher.domain);
        Declared { name: self.name.clone(), hint: self.hint, key_type, domain, refers_to: self.refers_to }
    }
}
