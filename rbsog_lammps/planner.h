// The fix `rbsog`, which tells Python how a run is set up.
#pragma once

#include "solver.h"

#include "angle.h"
#include "bond.h"
#include "compute.h"
#include "fix.h"
#include "modify.h"

#include <utility>

namespace LAMMPS_NS {  // LAMMPS exports these two methods, but does not install their headers
class NeighRequest { public: void apply_flags(int); };
class PairHybrid { public: void set_special(int); };
}

namespace rbsog {

// What keeps us from standing in for the present solver, if anything does.
inline std::string obstacle(LAMMPS *lmp) {
  const Force &force = *lmp->force;
  bool served = false;
  for (std::string name : {"ewald", "ewald/disp", "pppm", "pppm/cg", "pppm/stagger", "pppm/tip4p",
                           "pppm/disp", "pppm/disp/tip4p"})
    served |= force.kspace_style == name || force.kspace_style == name + "/omp";
  if (lmp->kokkos) return "KOKKOS";
  if (!served) return fmt::format("kspace_style {}", force.kspace_style);
  if (force.pair && (force.pair->dispersionflag || force.pair->dipoleflag))
    return fmt::format("the long-range dispersion or dipoles of {}", force.pair_style);
  if (force.kspace->slabflag > 1 || force.kspace->wireflag) return "this kind of slab or wire";
  if (!lmp->atom->tag_enable) return "atoms without IDs";
  if (utils::strmatch(lmp->update->integrate_style, "split")) return "run_style verlet/split";
  if (!lmp->modify->get_fix_by_style("^tune/kspace").empty()) return "fix tune/kspace";
  return "";
}

// A fix is initialised after the pair style has asked for its lists, and before they are made.
// That is when Python decides which styles to take over. The fix does nothing in a step.
class Planner : public Fix {
 public:
  Planner(LAMMPS *lmp, int count, char **words) : Fix(lmp, count, words), link(links.at(lmp)) {
    scalar_flag = extscalar = global_freq = 1;  // scripts may still print f_rbsog, which is zero
  }

  int setmask() override { return 0; }

  void init() override {
    if (auto *solver = dynamic_cast<Solver *>(force->kspace)) {
      if (neighbor->get_pair_requests().empty()) return;  // `rerun` calls the fixes alone
      solver->planned = false;
      link.idle.clear();
      find_styles();
      std::string setup = description();
      Step &step = begin_step(lmp);
      step.setup = setup.c_str();
      call(lmp, step);
      // An occasional list is never built. So the style goes on as ever, with its tail, its 1-4
      // coefficients and its restart data, but loops over no pairs.
      for (Pair *style : link.idle)
        neighbor->find_request(style)->apply_flags(NeighConst::REQ_OCCASIONAL);
      solver->planned = true;
    } else if (force->kspace && update->whichflag && !force->kspace_match("zero", 1)) {
      warn(obstacle(lmp));
    }
  }

 private:
  Link &link;

  void warn(std::string what) {
    if (what.empty()) what = "a kspace_style that is given within a run";
    if (link.strict)
      error->all("rbsog", 0, "rbsog cannot serve {}: drop --strict to let LAMMPS's own solver run",
                 what);
    if (std::exchange(link.warned, what) != what && comm->me == 0)
      error->warning("rbsog", 0, "rbsog cannot serve {}, so LAMMPS's own solver runs", what);
  }

  bool hybrid() const { return utils::strmatch(force->pair_style, "^hybrid"); }

  // A hybrid sets a part's cutoffs only for the types that it gave to that part.
  void find_styles() {
    link.styles.assign(!hybrid(), force->pair);
    if (!hybrid()) return;
    for (const auto &entry : *force->pair_map)
      for (int n = 1; Pair *style = force->pair_match(entry.first, 1, n); n++) {
        if (style == force->pair || std::count(link.styles.begin(), link.styles.end(), style)) break;
        link.styles.push_back(style);
      }
    for (int a = 1; a <= atom->ntypes; a++)
      for (int b = a; b <= atom->ntypes; b++) {
        for (Pair *style : link.styles) style->cutsq[a][b] = style->cutsq[b][a] = 0;
        force->pair->init_one(a, b);
      }
  }

  bool parts_have_special_bonds() {
    const auto factors = [&] {
      return std::pair(std::vector(force->special_lj, force->special_lj + 4),
                       std::vector(force->special_coul, force->special_coul + 4));
    };
    bool found = false;
    const auto common = factors();
    for (size_t n = 0; hybrid() && n < link.styles.size(); n++) {
      reinterpret_cast<PairHybrid *>(force->pair)->set_special(n);
      found |= factors() != common;
      std::copy_n(common.first.begin(), 4, force->special_lj);
      std::copy_n(common.second.begin(), 4, force->special_coul);
    }
    return found;
  }

  template <class T> T extracted(const char *name) {
    int dimensions;
    return *static_cast<T *>(force->pair->extract(name, dimensions));
  }

  // As JSON, with the fields of `Setup` in description.py.
  std::string description() {
    const KSpace &solver = *force->kspace;
    std::string text;
    const auto add = [&](const char *name, const auto &value) {
      text += fmt::format("{}\"{}\": {}", text.empty() ? "{" : ", ", name, value);
    };
    add("running", update->whichflag != 0);
    add("minimising", update->whichflag == 2);
    add("units", quoted(update->unit_style));
    add("angstrom", force->angstrom);
    add("two_charge_force", solver.two_charge_force);
    add("coulomb_constant", force->qqrd2e);
    add("accuracy", solver.accuracy);
    add("screening", solver.g_ewald);
    add("slab_factor", solver.slabflag ? solver.slab_volfactor : 0);
    add("coulomb_cutoff", extracted<double>("cut_coul"));
    add("special_lj", listed({force->special_lj + 1, force->special_lj + 4}));
    add("special_coul", listed({force->special_coul + 1, force->special_coul + 4}));
    add("types", atom->ntypes);
    add("threads", comm->nthreads);
    add("newton", force->newton != 0);
    add("pair_style", quoted(force->pair_style));
    add("run_style", quoted(update->integrate_style));
    add("switched_off", !solver.compute_flag || !force->pair->compute_flag);
    add("excludes", neighbor->nex_type || neighbor->nex_group || neighbor->nex_mol ||
                        neighbor->includegroup);
    add("templates", atom->molecular == Atom::TEMPLATE);
    add("parts_have_special_bonds", parts_have_special_bonds());
    add("water", solver.tip4pflag ? water() : "null");
    add("styles", listed(link.styles, [&](Pair *each) { return described(each); }));
    add("fixes", listed(modify->get_fix_list(), [&](Fix *each) { return described("f_", each); }));
    add("computes",
        listed(modify->get_compute_list(), [&](Compute *each) { return described("c_", each); }));
    return text + "}";
  }

  std::string water() {
    return fmt::format("[{}, {}, {}, {}, {}]", extracted<int>("typeO"), extracted<int>("typeH"),
                       extracted<double>("qdist"),
                       force->bond->equilibrium_distance(extracted<int>("typeB")),
                       force->angle->equilibrium_angle(extracted<int>("typeA")));
  }

  std::string described(Pair *style) {
    constexpr int OPT = 1, OMP = 4;  // the other accelerators keep lists of their own
    int dimensions;
    bool screened = style->ewaldflag || style->pppmflag;
    bool plain = style->compute_flag && !(style->suffix_flag & ~(OPT | OMP));
    auto *scales = static_cast<double **>(screened ? style->extract("scale", dimensions) : nullptr);
    std::vector<double> squares;
    for (int a = 1; a <= atom->ntypes; a++)
      for (int b = a; b <= atom->ntypes; b++) {
        squares.push_back(style->cutsq[a][b]);
        if (scales && dimensions == 2 && squares.back() && scales[a][b] != 1) plain = false;
      }
    return fmt::format("[{}, {}, {}, {}]", quoted(force->pair_match_ptr(style)), screened, plain,
                       listed(squares));
  }

  template <class T> std::string described(const std::string &kind, T *each) {
    auto words = link.words.find(kind + each->id);
    return fmt::format("[{}, {}, {}]", quoted(each->id), quoted(each->style),
                       words == link.words.end() ? "null" : quoted(words->second));
  }

  static std::string quoted(std::string_view text) { return fmt::format("{:?}", text); }

  static std::string listed(const std::vector<double> &values) {
    return listed(values, [](double value) { return fmt::to_string(value); });
  }

  template <class T, class F> static std::string listed(const std::vector<T> &items, F describe) {
    std::string text;
    for (const T &item : items) text += (text.empty() ? "" : ", ") + describe(item);
    return "[" + text + "]";
  }
};

}  // namespace rbsog
