// LAMMPS's tables of styles. Up to 2025 each instance has maps, of which `clear` keeps only that of
// the commands. Later releases have one registry for the process, with a slot for plugins.
#pragma once

#include "input.h"
#include "modify.h"
#include "update.h"

#include <map>
#include <string>
#include <vector>

#if __has_include("creator_registry.h")
#include "creator_registry.h"
#endif

namespace rbsog {
using namespace LAMMPS_NS;

#if __has_include("creator_registry.h")

inline auto &command_styles(LAMMPS *) { return Input::command_styles(); }
inline auto &fix_styles(LAMMPS *) { return Modify::fix_styles(); }
inline auto &compute_styles(LAMMPS *) { return Modify::compute_styles(); }
inline auto &run_styles(LAMMPS *) { return Update::integrate_styles(); }

template <class Table> std::vector<std::string> names_in(Table &table) { return table.keys(); }
template <class Table> auto creator_in(Table &table, const std::string &name) {
  return table.find(name);
}
template <class Table, class Creator> void enter(Table &table, const std::string &name, Creator own) {
  table.set_plugin(name, own);
}

#else

inline auto &command_styles(LAMMPS *lmp) { return *lmp->input->command_map; }
inline auto &fix_styles(LAMMPS *lmp) { return *lmp->modify->fix_map; }
inline auto &compute_styles(LAMMPS *lmp) { return *lmp->modify->compute_map; }
inline auto &run_styles(LAMMPS *lmp) { return *lmp->update->integrate_map; }

template <class Table> std::vector<std::string> names_in(Table &table) {
  std::vector<std::string> names;
  for (const auto &entry : table) names.push_back(entry.first);
  return names;
}
template <class Table> auto creator_in(Table &table, const std::string &name) {
  return table.count(name) ? table.at(name) : nullptr;
}
template <class Table, class Creator> void enter(Table &table, const std::string &name, Creator own) {
  table[name] = own;
}

#endif

// LAMMPS's own creators of one kind of style, which ours have replaced.
template <class Creator> inline std::map<std::string, Creator> wrapped;

// Put `wrapper` in the place of a style, unless this build lacks it or that has been done.
template <class Table, class Creator> void wrap(Table &table, const std::string &name, Creator wrapper) {
  if (Creator own = creator_in(table, name); own && own != wrapper) {
    wrapped<Creator>[name] = own;
    enter(table, name, wrapper);
  }
}

}  // namespace rbsog
