//! Messages, methods and the numbers of calls.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use prost::Message;
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorSet};

use crate::cluster::files_below;

fn compile() -> FileDescriptorSet {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("proto");
    let mut set = protox::compile(files_below(&root.join("tarn")), [&root]).unwrap();
    set.file
        .iter_mut()
        .for_each(|file| file.source_code_info = None);
    set
}

/// All that programs and stored data rely on, one line for each. Names count, since generated code has them.
#[derive(Default)]
struct Facts(BTreeSet<String>);

impl Facts {
    fn of(set: &FileDescriptorSet) -> BTreeSet<String> {
        let mut facts = Self::default();
        for file in &set.file {
            facts.add_types(file.package(), &file.message_type, &file.enum_type);
            for service in &file.service {
                facts.0.extend(service.method.iter().map(|method| {
                    let streams = (method.client_streaming(), method.server_streaming());
                    let name = [file.package(), service.name(), method.name()].join(".");
                    format!(
                        "{name} takes {} and gives {}, streaming {streams:?}",
                        method.input_type(),
                        method.output_type()
                    )
                }));
            }
        }
        facts.0
    }

    fn add_types(
        &mut self,
        scope: &str,
        messages: &[DescriptorProto],
        enums: &[EnumDescriptorProto],
    ) {
        for kind in enums {
            let values = kind.value.iter();
            self.0.extend(values.map(|value| {
                format!(
                    "{scope}.{}.{} = {}",
                    kind.name(),
                    value.name(),
                    value.number()
                )
            }));
        }
        for message in messages {
            let name = format!("{scope}.{}", message.name());
            for field in &message.field {
                let oneof = field
                    .oneof_index
                    .map(|index| message.oneof_decl[index as usize].name());
                let shape = (
                    field.label(),
                    field.r#type(),
                    field.type_name(),
                    oneof,
                    field.default_value(),
                );
                self.0.insert(format!(
                    "{name}.{} = {}, {shape:?}",
                    field.name(),
                    field.number()
                ));
            }
            // So that one more is a change too: old data lacks it.
            let required = message
                .field
                .iter()
                .filter(|field| field.label() == Label::Required);
            self.0.insert(format!(
                "{name} requires {:?}",
                BTreeSet::from_iter(required.map(|field| field.number()))
            ));
            self.add_types(&name, &message.nested_type, &message.enum_type);
        }
    }
}

fn broken(released: &FileDescriptorSet, now: &FileDescriptorSet) -> Vec<String> {
    Vec::from_iter(&Facts::of(released) - &Facts::of(now))
}

#[test]
fn the_protocols_keep_all_that_was_released() {
    let now = compile();
    if let Some(file) = super::to_record("protocols.binpb") {
        fs::write(file, now.encode_to_vec()).unwrap();
    }
    for folder in super::folders() {
        let released =
            FileDescriptorSet::decode(&fs::read(folder.join("protocols.binpb")).unwrap()[..])
                .unwrap();
        assert_eq!(broken(&released, &now), [""; 0], "{folder:?} has these");
    }
}

/// Rust programs may name every field and variant of these types. New ones go into types that are `#[non_exhaustive]`.
#[test]
fn the_public_types_of_the_first_release_gain_no_field_or_variant() {
    let file = super::folder_of(1).join("protocols.binpb");
    let released = FileDescriptorSet::decode(&fs::read(file).unwrap()[..]).unwrap();
    let types = |set: &FileDescriptorSet| {
        let mut set = set.clone();
        let is_closed = |name: &str| {
            name.starts_with("tarn/v1/") && released.file.iter().any(|file| file.name() == name)
        };
        set.file.retain(|file| is_closed(file.name()));
        assert_eq!(set.file.len(), 5);
        set.file.iter_mut().for_each(|file| file.service.clear());
        let mut facts = Facts::of(&set);
        facts.retain(|fact| !fact.starts_with("tarn.v1.ErrorKind."));
        facts
    };
    assert_eq!(
        Vec::from_iter(&types(&compile()) - &types(&released)),
        [""; 0]
    );
}

#[test]
fn the_check_allows_additions_and_nothing_else() {
    type Change = fn(&mut Vec<FieldDescriptorProto>);
    let released = compile();
    let breaks = |change: Change| {
        let mut now = released.clone();
        let mut messages = now.file.iter_mut().flat_map(|file| &mut file.message_type);
        change(
            &mut messages
                .find(|message| message.name() == "Greeting")
                .unwrap()
                .field,
        );
        !broken(&released, &now).is_empty()
    };
    fn another(label: Label) -> FieldDescriptorProto {
        FieldDescriptorProto {
            number: Some(99),
            label: Some(label.into()),
            ..Default::default()
        }
    }
    assert!(!breaks(|fields| fields.push(another(Label::Optional))));
    assert!(breaks(|fields| fields.push(another(Label::Required))));
    assert!(breaks(|fields| drop(fields.remove(2))));
    assert!(breaks(|fields| fields[2].number = Some(99)));
    assert!(breaks(|fields| fields[2].set_type(Type::Uint64)));
    assert!(breaks(|fields| fields[2].set_label(Label::Repeated)));
}

#[test]
fn calls_keep_their_numbers() {
    let lines = include_str!("../../../proto/src/peer/operations.rs").lines();
    let calls = lines
        .filter_map(|line| line.trim().split_once(" -> "))
        .filter(|(call, _)| call.starts_with(char::is_numeric));
    let now = Vec::from_iter(calls.map(|(call, _)| call));
    if let Some(file) = super::to_record("calls.txt") {
        fs::write(file, now.join("\n") + "\n").unwrap();
    }
    for folder in super::folders() {
        let released = fs::read_to_string(folder.join("calls.txt")).unwrap();
        assert!(released.contains("205 MakeFolder"));
        assert_eq!(
            Vec::from_iter(released.lines().filter(|call| !now.contains(call))),
            [""; 0]
        );
    }
}
