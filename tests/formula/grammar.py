"""Random formulas in R's spelling, over every operator and function that R and we share."""

import random
import re

import numpy as np
import pandas as pd

# Each <name> is replaced by one of that name's rules. Past a depth, only the first few are used.
LEAVES = {"num": 5, "pos": 1, "int": 1, "test": 2, "factor": 4, "terms": 1, "one": 3}
RULES = {
    "num": """x; w; z; <pos>; <int>; <num> + <num>; <num> - <num>; <num> * <num>; <num> / <pos>;
        -<num>; +<num>; (<num>); <num>^2; <pos>^-1; <pos>**<one>; 2^-<int>; <num> * <test>;
        <one> * <num>; <num> - <one>; <num> * <int> %% <count>; <int> %/% <count> * <num>;
        -<int> %% <count>; <num> %% 0.7; <num> %/% 0.3; <num> / <int> %% 7; <test> + <test>;
        log(<pos>); log(<pos>, <count>); log(<pos>, base = 10); log(<num>); log2(<pos>);
        log10(<pos>); log1p(<pos>); exp(sin(<num>)); expm1(<test>); sqrt(<pos>); sqrt(<test>);
        abs(<num>); sign(<num>); floor(<num>); ceiling(<num>); round(<num>); round(tie, 1);
        round(<num>, <count>); round(tie * 1000, digits = -2); round(<int>, -1); sin(<num>);
        cos(<num>); tan(tanh(<num>)); asin(tanh(<num>)); acos(sin(<num>)); atan(<num>);
        plogis(<num>); plogis(<num>, <one>, 2); plogis(<num>, lower.tail = <flag>, log.p = <flag>);
        qlogis(pos / 4); qlogis(pos / 4, 1, scale = 2, lower.tail = <flag>);
        qlogis(-pos, log.p = TRUE); pmin(<num>, <one>); pmax(<num>, <num>, <num>);
        pmin(<num>, log(x), na.rm = <flag>); pmax(<test>, <num>); ifelse(<test>, <num>, <one>);
        ifelse(<test>, <num>, <num>); ifelse(no = <num>, test = <test>, yes = <test>);
        ifelse(<test>, <factor>, 0); ifelse(x > 0, log(x), 0); as.numeric(<test>);
        as.numeric(<factor>); as.integer(<num>); as.numeric(as.character(dose));
        as.numeric(paste(<int>)); as.vector(<num>); as.vector(scale(<num>)); scale(<num>)[, 1];
        poly(<num>, 2)[, 2]; I(<num>); pi * <num>; <num> * dummy(b); x - x[1]; exp(<num>, w)""",
    "pos": "pos; (abs(<num>) + 0.5); exp(tanh(<num>))",
    "int": "k; (k %% <count>); (k * 10L); (k - 7); as.integer(3 * x)",
    "count": "2; 3; 4",
    "flag": "TRUE; FALSE; T; F",
    "one": """0.5; 2; 1e-1; mean(<num>); mean(<num>, 0.2); mean(<num>, trim = 0.1, na.rm = TRUE);
        mean(log(x), na.rm = <flag>); mean(x[<test>]); mean(<test>); median(<num>); sd(<num>);
        median(<num>, <flag>); var(<num>); var(<num>, <num>); var(x, y = w, na.rm = TRUE);
        min(<num>); max(<num>, 20); min(<num>, <num>); max(c(<num>, 1)); quantile(<num>, 0.3);
        quantile(<num>, probs = 0.35, type = <type>); quantile(x, 0.6, TRUE, FALSE);
        quantile(<num>)[2]; max(range(<num>, 9)); mean(1:<count>); sd(<num>, w)""",
    "type": "1; 2; 3; 4; 5; 6; 7; 8; 9",
    "test": """flag; (x > 0); (<num> > <one>); (<num> <= <num>); (<int> == <count>); (!<test>);
        (<int> != 3); (<test> & <test>); (<test> | <test>); (!x > 0 & w < 1 | <test>);
        (dose == 2); (dose != <count>); (10 == dose); (dose == "2"); (k == "3"); (a == "p");
        (a != 'q'); (<factor> == "p"); (factor(<int>) == 2); (flag == 1); (flag == "TRUE");
        (dose %in% c(2, 10)); (a %in% c("p", "r")); (<int> %in% 1:<count>); (k %in% -1:3 * 2);
        (<int> %in% c("1", "4")); (!k %in% c(1, 5)); (k %in% (2 * k)); (k + 1 %in% 2:3);
        (k %in% 3:2^3); (ordered(k) > 4); (ordered(dose) <= "2"); (dose > 1); (a < "q");
        (a == b); (log(x) > 0); (x > 0 & log(x) > -1); (cut(x, 2, c("l", "h")) == "l");
        (paste(dose) == "5"); ifelse(<test>, <test>, FALSE); (k %in% range(k))""",
    "factor": """a; b; dose; flag; I<paren>; factor(<int>); as.factor(<factor>); factor(<factor>);
        factor(a, c("r", "p", "q")); factor(a, levels = c("q", "s", "r", "p"));
        factor(a, labels = c("A", "B", "C")); factor(a, labels = "L"); factor(dose, c(10, 5, 2));
        factor(a, c("r", "q", "p"), c("u", "v", "u")); factor(<factor>, ordered = <flag>);
        factor(k %% 3, levels = 2:0); factor(a, exclude = "p"); ordered(<factor>);
        as.ordered(<int>); ordered(a, levels = c("r", "p", "q")); relevel(factor(a), "q");
        relevel(factor(<factor>), ref = 2); relevel(relevel(factor(a), "q"), "r");
        relevel(dose, ref = "5"); droplevels(factor(<factor>)); as.character(<factor>);
        as.character(k %% 3); as.vector(dose); paste(<factor>, b); paste(b, flag, sep = "_");
        paste0(b, dose); interaction(<factor>, b); interaction(b, flag, sep = ":", drop = TRUE);
        interaction(a, b, lex.order = <flag>); cut(<num>, <count>); cut(x, c(-Inf, 0, 1, Inf));
        cut(k, c(0, 4, 8, 12), right = <flag>, include.lowest = <flag>);
        cut(<num>, quantile(<num>), include.lowest = TRUE); cut(w, 3, dig.lab = 1);
        cut(w, 3, ordered_result = <flag>); cut(w, 3, labels = c("u", "v", "u"));
        ifelse(<test>, "u", "v"); C(factor(<factor>), <contrast>); C(factor(a), <three>);
        C(dose, <three>); C(factor(k %% 3), <three>); C(factor(<factor>), base = 2);
        C(factor(<factor>), <contrast>, 1); C(dose, contr.treatment, base = 3);
        C(ordered(a)); C(dose, contr = contr.poly, how.many = 1); C(dose, c(-1, 0, 1))""",
    "paren": "<test>",
    "contrast": """contr.sum; contr.helmert; contr.poly; contr.treatment; contr.SAS;
        "contr.sum" """,
    "three": """contr.sum(3); contr.helmert(3); contr.treatment(3); contr.treatment(3, 2);
        contr.treatment(n = 3, base = 3); contr.SAS(3); contr.poly(3, c(1, 2, 7));
        contr.poly(3, scores = c(4, 0, 1)); contr.poly(c(1, 2, 7)); contr.sum(4);
        contr.treatment(3, contrasts = FALSE); contr.poly(1:3)""",
    "basis": """poly(<num>, <count>); poly(<num>, degree = 2, raw = <flag>); poly(x, w, degree = 2);
        scale(<num>); scale(<num>, <flag>, <flag>); scale(<num>, center = <one>, scale = 2);
        scale(poly(x, 2)); scale(bs(w), scale = FALSE); I(poly(x, 2) * w); bs(<num>);
        bs(<num>, df = 5); bs(x, 5, degree = 2); bs(w, knots = c(0.4, -0.3), degree = <count>);
        bs(x, df = 6, Boundary.knots = c(-1, 1)); bs(w, 5, NULL, 3, <flag>, c(1, -0.8));
        bs(x, df = 5, intercept = TRUE); bs(x, df = 4, knots = c(0, 1)); ns(<num>, <count>);
        bs(z, knots = quantile(z, c(0.3, 0.6)), Boundary.knots = range(z)); splines::ns(w);
        ns(x, df = 3, Boundary.knots = c(1, -1)); ns(w, knots = 0, intercept = <flag>);
        ns(x, 3, NULL, FALSE, c(-1, 1.5)); dummy(a); dummy(dose, "5"); dummy(a, c("p", "r"));
        cut(x, 3, labels = FALSE)""",
    "term": "x; w; a; b; flag; dose; I(<num>); I(<num>); I(<num>); <factor>; <factor>; <basis>",
    "terms": """<term>; <term>; <term>; <terms> + <terms>; <terms> + <terms>; <terms>:<term>;
        <term> * <term>; <term> / <terms>; <term> %in% <term>; <term> %in% (a + b);
        (<terms>):(w + b); (<terms>) / z; (<term> + w + b)^2; (a + b + x)**3 - a:b:x;
        (<terms> - 1):z; z:(<terms> + 0); (<terms> + 1) * z; <terms> - (x - 1); <terms> - a;
        a * b %in% <term>; <terms> + offset(<num>)""",
    "formula": """y ~ <terms>; y ~ <terms>; y ~ <terms>; y ~ <term>; y ~ 0 + <terms>;
        y ~ <terms> - 1; y * 2 + <int> %% 3 ~ <terms>; y ~ . - z + <term>""",
}
CHOICES = {name: [" ".join(r.split()) for r in rules.split(";")] for name, rules in RULES.items()}


def _expand(name, rng, depth):
    rule = rng.choice(CHOICES[name][: LEAVES.get(name) if depth > 3 else None])
    step = 0 if name == "paren" else 1
    return re.sub(r"<(\w+)>", lambda found: _expand(found[1], rng, depth + step), rule)


def formulas(count, seed):
    """Distinct formulas. Every rule stands in one of the first, so that none goes untried."""
    rng = random.Random(seed)
    wrappers = {"num": "I({})", "test": "I(w * {})", "one": "I(x - {})", "three": "C(dose, {})"}
    found = {}
    for name in ("num", "test", "one", "three", "factor", "basis", "terms"):
        for rule in CHOICES[name]:
            right = re.sub(r"<(\w+)>", lambda each: _expand(each[1], rng, 3), rule)
            found[f"y ~ {wrappers.get(name, '{}').format(right)}"] = None
    while len(found) < count:
        found[_expand("formula", rng, 0)] = None
    return list(found)


def table(seed, n=150):
    """Its labels are a shuffled 0, 1, 2, ..., which shows up any pairing of rows by label."""
    rng = np.random.default_rng(seed)
    columns = {name: rng.normal(size=n) for name in ("y", "x", "w", "z")}
    columns |= {
        "pos": rng.uniform(0.5, 3, n),
        "tie": rng.choice([0.15, 0.25, 0.35, 0.45, 1.15, 2.675, -0.85, -2.5], n),
        "k": rng.integers(1, 12, n),
        "a": rng.choice(list("pqr"), n),
        "b": rng.choice(["hi", "lo"], n),
        "dose": pd.Categorical(rng.choice(["2", "5", "10"], n), ["2", "5", "10"]),
        "flag": rng.random(n) < 0.5,
    }
    return pd.DataFrame(columns).set_axis(rng.permutation(n))
