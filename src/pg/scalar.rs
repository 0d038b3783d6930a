//! Values of any column type: their equality, order, hash and stored form.
//!
//! The *image* of a value is its bytes: the datum itself for a type passed by value, and otherwise
//! what it points to, detoasted and without a length word.

use super::{Datum, Oid, sys};
use super::{lookup, valid};
use std::cmp::Ordering;

/// The number of the comparison function in a B-tree operator family.
const ORDER_FUNCTION: i16 = 1;

/// A function that is ready to call.
pub(super) struct Function(Box<sys::FmgrInfo>);

impl Function {
    fn new(id: Oid) -> Function {
        let mut info = Box::<sys::FmgrInfo>::default();
        // SAFETY: fills in `info`, which keeps its state in the current memory context.
        unsafe { sys::fmgr_info(id, &mut *info) };
        Function(info)
    }

    /// # Safety
    /// The arguments are of the function's types.
    unsafe fn call(&mut self, collation: Oid, a: Datum, b: Datum) -> Datum {
        // SAFETY: the caller's promise.
        unsafe { sys::FunctionCall2Coll(&mut *self.0, collation, a, b) }
    }
}

/// Whether a varlena is compressed or out of line.
///
/// # Safety
/// `datum` is a varlena.
#[inline]
pub(super) unsafe fn is_toasted(datum: Datum) -> bool {
    // SAFETY: the caller's promise.
    unsafe { pgrx::varatt_is_4b_c(datum.cast_mut_ptr()) || pgrx::varatt_is_1b_e(datum.cast_mut_ptr()) }
}

/// Calls `read` with a varlena that is neither compressed nor out of line.
///
/// # Safety
/// `datum` is a varlena.
#[inline]
unsafe fn with_detoasted<T>(datum: Datum, read: impl FnOnce(Datum) -> T) -> T {
    // SAFETY: the caller's promise. A copy is freed only after `read` is done with it.
    unsafe {
        let plain = if is_toasted(datum) { sys::pg_detoast_datum_packed(datum.cast_mut_ptr()).into() } else { datum };
        let result = read(plain);
        if plain != datum {
            sys::pfree(plain.cast_mut_ptr());
        }
        result
    }
}

/// Calls `read` with the detoasted content of a varlena.
///
/// # Safety
/// `datum` is a varlena.
#[inline]
pub unsafe fn with_payload<T>(datum: Datum, read: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { with_detoasted(datum, |plain| read(pgrx::varlena_to_byte_slice(plain.cast_mut_ptr()))) }
}

/// A datum that is passed by value, with the sign extended from its own length as it is in a row
/// that has been read. A function may leave anything in the bits above its type's.
#[inline]
pub fn extended(datum: Datum, length: i16) -> Datum {
    let unused = 64 - 8 * u32::from(length.clamp(1, 8) as u16);
    Datum::from((datum.value() as i64) << unused >> unused)
}

/// A constant. Its datum lives as long as the planning does.
#[derive(Clone, Copy)]
pub struct Constant {
    pub(super) datum: Datum,
    pub type_id: Oid,
}

/// A column's type and collation, with the default equality and order that belong to them.
#[derive(Clone, Copy, Debug)]
pub struct Scalar {
    pub type_id: Oid,
    pub collation: Oid,
    /// The default B-tree operator family, if the type has an order.
    pub family: Oid,
    /// The type that the family's operators take.
    pub operand: Oid,
    pub length: i16,
    pub by_value: bool,
}

/// Room to turn an image back into a datum.
#[derive(Default)]
pub struct Buffer(Vec<u64>);

impl Scalar {
    /// `None` if the type has no equality that we can group by.
    pub fn of(type_id: Oid, collation: Oid) -> Option<Scalar> {
        let wanted = sys::TYPECACHE_LT_OPR | sys::TYPECACHE_EQ_OPR | sys::TYPECACHE_BTREE_OPFAMILY;
        // SAFETY: entries of the type cache are never freed.
        let entry = unsafe { &*sys::lookup_type_cache(type_id, wanted as i32) };
        let (length, by_value) = (entry.typlen, entry.typbyval);
        let scalar =
            Scalar { type_id, collation, family: entry.btree_opf, operand: entry.btree_opintype, length, by_value };
        if valid(entry.lt_opr).and(valid(entry.eq_opr)).is_some() {
            return (length > 0 || length == -1).then_some(scalar);
        }
        // These have equality but no order. Any order groups them.
        let unordered = Scalar { family: Oid::INVALID, operand: sys::INT4OID, ..scalar };
        [sys::XIDOID, sys::CIDOID].contains(&lookup::base_type(type_id)).then_some(unordered)
    }

    /// Whether datums are equal and ordered as the signed integers that they are.
    pub fn is_word(&self) -> bool {
        use sys::{BOOLOID, DATEOID, INT2OID, INT4OID, INT8OID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID};
        self.by_value
            && matches!(
                self.operand,
                INT2OID | INT4OID | INT8OID | BOOLOID | DATEOID | TIMEOID | TIMESTAMPOID | TIMESTAMPTZOID
            )
    }

    /// Whether these are strings that are equal only if their bytes are, padding aside. They are
    /// sorted by their bytes: that is quick, keeps prefixes together, and outlasts a locale's changes.
    pub fn is_bytewise(&self) -> bool {
        [sys::TEXT_BTREE_FAM_OID, sys::BPCHAR_BTREE_FAM_OID].contains(&self.family)
            && lookup::is_deterministic(self.collation)
    }

    /// Whether trailing spaces mean nothing, and the other bytes everything.
    pub fn is_padded(&self) -> bool {
        self.family == sys::BPCHAR_BTREE_FAM_OID && self.is_bytewise()
    }

    /// Whether images without their padding are equal and ordered as their bytes are, in the order of collection.
    pub fn is_ordered_by_bytes(&self) -> bool {
        self.is_bytewise() || matches!(self.operand, sys::UUIDOID | sys::BYTEAOID)
    }

    pub fn is_time(&self) -> bool {
        matches!(self.operand, sys::DATEOID | sys::TIMESTAMPOID | sys::TIMESTAMPTZOID)
    }

    pub fn may_hold_time(&self) -> bool {
        self.is_time() || matches!(self.operand, sys::TIMEOID | sys::TIMETZOID) || self.is_container()
    }

    pub fn length_is_fixed(&self) -> bool {
        self.length > 0
    }

    /// Whether equal values are identical, so that no function can tell them apart.
    pub fn equal_is_identical(&self) -> bool {
        self.is_word()
            || matches!(self.operand, sys::UUIDOID | sys::ANYENUMOID)
            || (self.operand == sys::TEXTOID && self.is_bytewise())
    }

    /// Whether the type is or holds a row type, whose equality ALTER TYPE can change unnoticed.
    pub fn is_composite(&self) -> bool {
        !self.by_value && self.operand != sys::TEXTOID && lookup::holds_row_type(self.type_id)
    }

    /// Whether values of this type may be stored in a histogram and compared later.
    pub fn has_histogram(&self) -> bool {
        valid(self.family).is_some() && !self.is_container()
    }

    fn is_container(&self) -> bool {
        matches!(self.operand, sys::RECORDOID | sys::ANYARRAYOID | sys::ANYRANGEOID | sys::ANYMULTIRANGEOID)
    }

    /// The same type in the order in which it is collected.
    pub fn as_collected(&self) -> Scalar {
        if self.is_bytewise() { Scalar { collation: sys::C_COLLATION_OID, ..*self } } else { *self }
    }

    /// # Safety
    /// `datum` is of this type.
    #[inline]
    pub unsafe fn with_image<T>(&self, datum: Datum, read: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: the caller's promise.
        unsafe {
            match (self.by_value, self.length) {
                (true, length) => read(&(extended(datum, length).value() as u64).to_le_bytes()),
                (false, -1) => with_payload(datum, read),
                (false, length) => read(std::slice::from_raw_parts(datum.cast_mut_ptr(), length as usize)),
            }
        }
    }

    /// The value of an image, in the current memory context.
    pub fn constant(&self, image: &[u8]) -> Constant {
        let mut buffer = Buffer::default();
        let datum = self.datum(image, &mut buffer);
        // SAFETY: a datum of this type.
        let copy =
            || unsafe { sys::ffi::pg_guard_ffi_boundary(|| super::c::datumCopy(datum, false, self.length.into())) };
        Constant { datum: if self.by_value { datum } else { copy() }, type_id: self.type_id }
    }

    pub fn image_of(&self, constant: Constant) -> Vec<u8> {
        assert!(constant.type_id == self.type_id);
        // SAFETY: a datum of this type.
        unsafe { self.with_image(constant.datum, <[u8]>::to_vec) }
    }

    /// The datum of an image, valid until `buffer` is next used. An image of the wrong length is
    /// cut or filled with zeros.
    pub(super) fn datum(&self, image: &[u8], buffer: &mut Buffer) -> Datum {
        if self.by_value {
            return Datum::from(word(image));
        }
        let (header, length) = if self.length < 0 { (sys::VARHDRSZ, image.len()) } else { (0, self.length as usize) };
        buffer.0.clear();
        buffer.0.resize((header + length).div_ceil(8) + 1, 0);
        let start = buffer.0.as_mut_ptr().cast::<u8>();
        // SAFETY: the buffer has room for the header and `length` bytes.
        unsafe {
            start.add(header).copy_from_nonoverlapping(image.as_ptr(), length.min(image.len()));
            if header > 0 {
                pgrx::set_varsize_4b(start.cast(), (header + length) as i32);
            }
        }
        Datum::from(start)
    }
}

/// The value of an image of a type that is passed by value.
#[inline]
pub fn word(image: &[u8]) -> i64 {
    image.first_chunk().map_or(0, |bytes| i64::from_le_bytes(*bytes))
}

/// The image of a padded string, without the spaces that mean nothing.
#[inline]
pub fn unpadded(mut image: &[u8]) -> &[u8] {
    while let [rest @ .., b' '] = image {
        image = rest;
    }
    image
}

/// Compares images of one type with each other, or with constants of one type.
pub struct Comparator {
    scalar: Scalar,
    cast: Option<Function>,
    /// `None` if both sides are words.
    compare: Option<Function>,
    buffers: [Buffer; 2],
}

impl Comparator {
    pub fn new(scalar: Scalar) -> Comparator {
        Comparator::across(scalar, None, scalar.family, scalar.operand, scalar.operand)
            .expect("a B-tree family compares its type")
    }

    /// Compares a value, after the `cast` function if any, as `left` with constants of type `right`.
    pub fn across(scalar: Scalar, cast: Option<Oid>, family: Oid, left: Oid, right: Oid) -> Option<Comparator> {
        let words = scalar.is_word() && cast.is_none() && (left == right || family == sys::INTEGER_BTREE_FAM_OID);
        let compare = if words {
            None
        } else {
            Some(Function::new(valid(lookup::family_function(family, left, right, ORDER_FUNCTION))?))
        };
        Some(Comparator { scalar, cast: cast.map(Function::new), compare, buffers: Default::default() })
    }

    /// Whether no function that this calls can reveal its arguments.
    pub fn is_leakproof(&self) -> bool {
        self.cast.iter().chain(&self.compare).all(|function| lookup::is_leakproof(function.0.fn_oid))
    }

    pub fn images(&mut self, a: &[u8], b: &[u8]) -> Ordering {
        let b = self.scalar.datum(b, &mut self.buffers[1]);
        self.with_datum(a, b)
    }

    pub fn with_constant(&mut self, image: &[u8], constant: Constant) -> Ordering {
        self.with_datum(image, constant.datum)
    }

    fn with_datum(&mut self, image: &[u8], other: Datum) -> Ordering {
        let Some(compare) = &mut self.compare else { return word(image).cmp(&(other.value() as i64)) };
        let mut datum = self.scalar.datum(image, &mut self.buffers[0]);
        // SAFETY: the functions were looked up for the types of the image and of the other side.
        unsafe {
            if let Some(cast) = &mut self.cast {
                datum = sys::FunctionCall1Coll(&mut *cast.0, Oid::INVALID, datum);
            }
            (compare.call(self.scalar.collation, datum, other).value() as i32).cmp(&0)
        }
    }
}

/// Gives equal values equal 64-bit fingerprints.
pub struct Hasher {
    scalar: Scalar,
    /// Fingerprints of two columns can be compared if their domains are equal.
    pub domain: u64,
    /// `None` if a value is its own fingerprint.
    hash: Option<Function>,
    /// Whether `hash` is the type's 32-bit function, which takes no seed.
    narrow: bool,
    buffer: Buffer,
}

impl Hasher {
    pub fn new(scalar: Scalar) -> Option<Hasher> {
        let scalar = scalar.as_collected();
        if scalar.is_word() {
            let kind = if scalar.family == sys::INTEGER_BTREE_FAM_OID { sys::INT8OID } else { scalar.operand };
            return Some(Hasher {
                scalar,
                domain: kind.to_u32().into(),
                hash: None,
                narrow: false,
                buffer: Buffer::default(),
            });
        }
        // Under a nondeterministic collation, PostgreSQL 15's 64-bit hash of char(n) counts the padding,
        // which equality does not. Any container may hold such a value. The hash of hash joins is right.
        let narrow = scalar.is_container() || !lookup::is_deterministic(scalar.collation);
        let function = if narrow { sys::TYPECACHE_HASH_PROC } else { sys::TYPECACHE_HASH_EXTENDED_PROC };
        let wanted = sys::TYPECACHE_EQ_OPR | sys::TYPECACHE_HASH_OPFAMILY | function;
        // SAFETY: entries of the type cache are never freed. It gives a hash function only if that
        // agrees with the equality.
        let entry = unsafe { &*sys::lookup_type_cache(scalar.type_id, wanted as i32) };
        let domain = u64::from(entry.hash_opf.to_u32()) << 32 | u64::from(scalar.collation.to_u32());
        Some(Hasher {
            scalar,
            domain,
            hash: Some(Function::new(valid(if narrow { entry.hash_proc } else { entry.hash_extended_proc })?)),
            narrow,
            buffer: Buffer::default(),
        })
    }

    pub(super) fn type_id(&self) -> Oid {
        self.scalar.type_id
    }

    pub fn of_constant(&mut self, constant: Constant) -> u64 {
        assert!(constant.type_id == self.scalar.type_id);
        // SAFETY: a datum of this type.
        unsafe { self.of_datum(constant.datum) }
    }

    pub fn fingerprint(&mut self, image: &[u8]) -> u64 {
        let datum = self.scalar.datum(image, &mut self.buffer);
        // SAFETY: a datum of this type.
        unsafe { self.of_datum(datum) }
    }

    /// # Safety
    /// `datum` is of this type.
    #[inline]
    pub(super) unsafe fn of_datum(&mut self, datum: Datum) -> u64 {
        let Scalar { length, collation, .. } = self.scalar;
        let Some(function) = &mut self.hash else { return extended(datum, length).value() as u64 };
        // SAFETY: the type's own hash function, with a seed of zero if it takes one.
        unsafe {
            let mut hash = |datum: Datum| match self.narrow {
                true => u64::from(sys::FunctionCall1Coll(&mut *function.0, collation, datum).value() as u32),
                false => function.call(collation, datum, Datum::from(0i64)).value() as u64,
            };
            if length < 0 { with_detoasted(datum, hash) } else { hash(datum) }
        }
    }
}
