//! Hashing the values that a statement runs with.

use super::plan::Arguments;
use crate::pg::node::Node;
use crate::pg::sys;
use rustc_hash::FxHasher;
use std::ffi::CStr;
use std::hash::Hasher;

/// # Safety
/// A valid constant.
unsafe fn add_constant(constant: &sys::Const, hasher: &mut FxHasher) {
    let datum = constant.constvalue;
    hasher.write_u32(constant.consttype.to_u32());
    // SAFETY: the caller's promise.
    unsafe {
        match constant.constlen {
            _ if constant.constisnull => {}
            _ if constant.constbyval => hasher.write_usize(datum.value()),
            -1 if pgrx::varatt_is_1b_e(datum.cast_mut_ptr()) => {}
            -1 => hasher.write(pgrx::varlena_to_byte_slice(datum.cast_mut_ptr())),
            -2 => hasher.write(CStr::from_ptr(datum.cast_mut_ptr()).to_bytes()),
            length => hasher.write(std::slice::from_raw_parts(datum.cast_mut_ptr(), length as usize)),
        }
    }
}

impl Arguments {
    /// Adds the values of the constants and parameters among some nodes of a query.
    pub fn hash_values(self, nodes: &[Node], hasher: &mut FxHasher) {
        let of_parameter = |node: Node| {
            let number = node.cast::<sys::Param>().filter(|own| own.paramkind == sys::ParamKind::PARAM_EXTERN)?.paramid;
            let given = self.parameter(number).filter(|given| given.ptype != sys::Oid::INVALID)?;
            let (mut length, mut constbyval) = (0, false);
            // SAFETY: writes the two outputs. An expanded value is flattened, since its pointer says nothing.
            let constvalue = unsafe {
                sys::get_typlenbyval(given.ptype, &mut length, &mut constbyval);
                let is_external = length == -1 && !given.isnull && pgrx::varatt_is_1b_e(given.value.cast_mut_ptr());
                if is_external { sys::pg_detoast_datum(given.value.cast_mut_ptr()).into() } else { given.value }
            };
            let (consttype, constlen, constisnull) = (given.ptype, length.into(), given.isnull);
            Some(sys::Const { consttype, constlen, constvalue, constisnull, constbyval, ..Default::default() })
        };
        for constant in
            nodes.iter().filter_map(|&node| node.cast::<sys::Const>().map(|own| *own).or_else(|| of_parameter(node)))
        {
            // SAFETY: a constant of the query, or one made of a parameter's value.
            unsafe { add_constant(&constant, hasher) }
        }
    }
}
