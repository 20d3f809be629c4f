import "./charts.js";
import "./copy.js";
import "./forms.js";
import "./live.js";
import "./morph.js";
import "./tables.js";
import "./theme.js";
import "./times.js";
