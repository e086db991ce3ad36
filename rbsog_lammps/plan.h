// Who computes what in a run. `plan.py` decides it, and fills this in through shim.cpp.
#pragma once

#include "correction.h"
#include "stand_ins.h"

#include <list>

namespace rbsog {

// The pair style, or a part of a hybrid one.
struct Part {
  Pair *style;
  Pair *short_range = style;  // tells its energy between uncharged atoms
  Pair *damping = style;      // computes what it has of Thole's or Tang and Toennies's damping
};

struct Plan {
  bool ready = false, declined = false;
  std::vector<Part> parts;
  std::vector<Pair *> idle;  // the parts that we have taken over
  std::vector<std::unique_ptr<Pair>> stand_ins;
  std::list<Correction> corrections;
  std::map<Fix *, double> short_lists;  // the cutoffs of some fixes' lists
  int exclusions = 0;   // how many LAMMPS had
  int pair_level = -1;  // of rRESPA, if the k-space sum has another

  // Where groups are excluded, the engine's type is the atom's plus an offset. That is looked up by
  // the pattern of the atom's memberships in these groups.
  std::vector<int> group_bits, type_offsets, types;

  Pair *keep(std::unique_ptr<Pair> style) { return stand_ins.emplace_back(std::move(style)).get(); }

  // The engine's type of each owned and ghost atom.
  int *engine_types(LAMMPS *lmp) {
    const Atom &atom = *lmp->atom;
    if (group_bits.empty()) return atom.type;
    Pair *pair = lmp->force->pair;
    const int oxygen = pair->tip4pflag ? extracted<int>(pair, "typeO") : 0;
    types.resize(atom.nlocal + atom.nghost);
    for (size_t i = 0; i < types.size(); i++) {
      int pattern = 0;
      for (size_t n = 0; n < group_bits.size(); n++) pattern |= bool(atom.mask[i] & group_bits[n]) << n;
      types[i] = atom.type[i] + type_offsets[pattern];
      if (atom.type[i] == oxygen && type_offsets[pattern] && atom.q[i])
        fail(lmp, "TIP4P atom " + words_of(atom.tag[i]) + "has joined an excluded group: start a new run");
    }
    return types.data();
  }
};

inline int count_exclusions(const Neighbor &neighbor) {
  return neighbor.nex_type + neighbor.nex_group + neighbor.nex_mol;
}

}  // namespace rbsog
