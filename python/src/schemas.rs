//! A schema of Arrow's C interface, kept exactly as it came.
//!
//! The crate's own has no room for metadata that is not UTF-8 or that is on a dictionary's values,
//! and forgets that a map is sorted. So the sort sees only the types, and the result gets this.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char};
use std::ptr;

use arrow::datatypes::DataType;
use arrow::ffi::FFI_ArrowSchema;
use pyo3::exceptions::PyTypeError;

use crate::errors::{Fault, Result};

/// Everything that walks a type recurses. PyArrow reads nothing deeper from this interface.
const MOST_LEVELS: usize = 64;

const ORDERED: i64 = 1;
const NULLABLE: i64 = 2;
const STRUCT: &CStr = c"+s";

#[derive(Clone, Default)]
pub struct Described {
    format: CString,
    name: CString,
    metadata: Vec<(Vec<u8>, Vec<u8>)>,
    flags: i64,
    pub children: Vec<Described>,
    pub dictionary: Option<Box<Described>>,
}

impl Described {
    pub fn new(schema: &FFI_ArrowSchema) -> Result<Self> {
        Self::copy(schema, 0)
    }

    fn copy(schema: &FFI_ArrowSchema, level: usize) -> Result<Self> {
        if level > MOST_LEVELS {
            return Err(Fault::value(format!("the data is nested more than {MOST_LEVELS} deep")));
        }
        let within = |child| Self::copy(child, level + 1);
        // SAFETY: the interface promises that each is null or ends with a zero.
        let text =
            |text: *const c_char| unsafe { text.as_ref().map(|_| CStr::from_ptr(text).into()) };
        Ok(Self {
            format: text(schema.format).unwrap_or_default(),
            name: text(schema.name).unwrap_or_default(),
            // SAFETY: the interface promises this encoding.
            metadata: unsafe { decode(schema.metadata.cast()) },
            flags: schema.flags,
            children: schema.children().map(within).collect::<Result<_>>()?,
            dictionary: schema.dictionary().map(within).transpose()?.map(Box::new),
        })
    }

    /// A column of `int64` with no nulls.
    pub fn numbers(name: CString) -> Self {
        Self { format: c"l".into(), name, ..Self::default() }
    }

    pub fn is_struct(&self) -> bool {
        *self.format == *STRUCT
    }

    pub fn is_null(&self) -> bool {
        *self.format == *c"n"
    }

    pub fn is_ordered(&self) -> bool {
        self.dictionary.is_some() && self.flags & ORDERED != 0
    }

    pub fn name(&self) -> String {
        self.name.to_string_lossy().into_owned()
    }

    /// Anything but a struct is taken for a table of one column.
    pub fn into_table(self) -> Self {
        if self.is_struct() {
            return Self { name: CString::default(), flags: 0, ..self };
        }
        let column = Self { flags: self.flags | NULLABLE, ..self };
        Self { format: STRUCT.into(), children: vec![column], ..Self::default() }
    }

    pub fn metadata(&self, key: &[u8]) -> Option<&[u8]> {
        self.metadata.iter().find(|pair| pair.0 == key).map(|pair| pair.1.as_slice())
    }

    pub fn replace_metadata(&mut self, key: &[u8], value: &[u8]) {
        for pair in self.metadata.iter_mut().filter(|pair| pair.0 == key) {
            pair.1 = value.to_vec();
        }
    }

    /// The first column of the table `later` that cannot stand for this table's, or that either lacks.
    pub fn first_difference(&self, later: &Self) -> Option<usize> {
        (0..self.children.len().max(later.children.len())).find(|&column| {
            let pair = self.children.get(column).zip(later.children.get(column));
            !pair.is_some_and(|(own, later)| own.name == later.name && own.holds(later))
        })
    }

    fn holds(&self, later: &Self) -> bool {
        let metadata = |of: &Self| of.metadata.iter().cloned().collect::<BTreeMap<_, _>>();
        let has_names = self.is_struct() || self.format.to_bytes().starts_with(b"+u");
        let holds_child = |(own, later): (&Self, &Self)| {
            own.holds(later) && (own.name == later.name || !has_names)
        };
        self.format == later.format
            && later.flags & !self.flags & NULLABLE == 0
            && metadata(self) == metadata(later)
            && self.within().count() == later.within().count()
            && self.within().zip(later.within()).all(holds_child)
    }

    /// The children, or a dictionary's values.
    pub fn within(&self) -> impl Iterator<Item = &Self> {
        self.children.iter().chain(self.dictionary.as_deref())
    }

    /// The type, with no metadata at any level.
    pub fn data_type(&self) -> Result<DataType> {
        DataType::try_from(&self.exported(false)).map_err(|error| {
            PyTypeError::new_err(format!("the data has a type that is not Arrow's: {error}")).into()
        })
    }

    pub fn export(&self) -> FFI_ArrowSchema {
        self.exported(true)
    }

    fn exported(&self, has_metadata: bool) -> FFI_ArrowSchema {
        let name = if has_metadata { Ok(self.name.clone()) } else { CString::new(self.name()) };
        let mut owned = Owned {
            format: self.format.clone(),
            name: name.unwrap_or_default(),
            metadata: (has_metadata && !self.metadata.is_empty()).then(|| encode(&self.metadata)),
            within: self.within().map(|child| child.exported(has_metadata)).collect(),
            pointers: Vec::new(),
        };
        owned.pointers = owned.within.iter_mut().map(ptr::from_mut).collect();
        FFI_ArrowSchema {
            format: owned.format.as_ptr(),
            name: owned.name.as_ptr(),
            metadata: owned.metadata.as_ref().map_or(ptr::null(), |bytes| bytes.as_ptr().cast()),
            flags: self.flags,
            n_children: self.children.len() as i64,
            dictionary: owned.pointers.get(self.children.len()).copied().unwrap_or_default(),
            children: owned.pointers.as_mut_ptr(),
            release: Some(release),
            private_data: Box::into_raw(Box::new(owned)).cast(),
        }
    }
}

/// What an exported schema points to.
struct Owned {
    format: CString,
    name: CString,
    metadata: Option<Vec<u8>>,
    within: Vec<FFI_ArrowSchema>,
    pointers: Vec<*mut FFI_ArrowSchema>,
}

unsafe extern "C" fn release(schema: *mut FFI_ArrowSchema) {
    // SAFETY: this is called once, with a schema that `exported` made.
    unsafe {
        drop(Box::from_raw((*schema).private_data.cast::<Owned>()));
        (*schema).release = None;
    }
}

/// The number of pairs, and then each key and value after its length.
fn encode(pairs: &[(Vec<u8>, Vec<u8>)]) -> Vec<u8> {
    let mut bytes = (pairs.len() as i32).to_ne_bytes().to_vec();
    for text in pairs.iter().flat_map(|(key, value)| [key, value]) {
        bytes.extend((text.len() as i32).to_ne_bytes());
        bytes.extend(text);
    }
    bytes
}

/// # Safety
///
/// `at` is null, or points to what `encode` makes.
unsafe fn decode(mut at: *const u8) -> Vec<(Vec<u8>, Vec<u8>)> {
    if at.is_null() {
        return Vec::new();
    }
    // SAFETY: the calls below follow the encoding, so a number is next.
    let number = |at: &mut *const u8| unsafe {
        let number = at.cast::<i32>().read_unaligned();
        *at = at.add(size_of::<i32>());
        usize::try_from(number).unwrap_or(0)
    };
    let pairs = number(&mut at);
    let mut text = || {
        let length = number(&mut at);
        // SAFETY: a length is followed by that many bytes.
        unsafe {
            let text = std::slice::from_raw_parts(at, length);
            at = at.add(length);
            text.to_vec()
        }
    };
    (0..pairs).map(|_| (text(), text())).collect()
}
