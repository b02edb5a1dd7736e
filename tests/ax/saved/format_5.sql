BEGIN TRANSACTION;
CREATE TABLE abandoned_arm_v2 (
	abandoned_reason VARCHAR(255), 
	id INTEGER NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	time_abandoned INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(trial_id) REFERENCES trial_v2 (id)
);
CREATE TABLE analysis_card_v2 (
	id INTEGER NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	timestamp INTEGER NOT NULL, 
	parent_id INTEGER, 
	"order" INTEGER, 
	title VARCHAR(255), 
	subtitle TEXT, 
	dataframe_json TEXT(4294967295), 
	blob TEXT(4294967295), 
	blob_annotation VARCHAR(100), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(parent_id) REFERENCES analysis_card_v2 (id)
);
CREATE TABLE arm_v2 (
	generator_run_id INTEGER NOT NULL, 
	id INTEGER NOT NULL, 
	name VARCHAR(100), 
	parameters TEXT NOT NULL, 
	weight FLOAT NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id)
);
INSERT INTO "arm_v2" VALUES(1,1,'0_0','{"x": 0.47510719299316406, "lot": 9, "machine": "old"}',1.0);
INSERT INTO "arm_v2" VALUES(2,2,'1_0','{"x": 0.5856140609830618, "lot": 7, "machine": "new"}',1.0);
INSERT INTO "arm_v2" VALUES(3,3,'2_0','{"x": 0.9311017263680696, "lot": 7, "machine": "old"}',1.0);
INSERT INTO "arm_v2" VALUES(4,4,'3_0','{"x": 0.008163245394825935, "lot": 9, "machine": "spare"}',1.0);
INSERT INTO "arm_v2" VALUES(5,5,'4_0','{"x": 0.17409261502325535, "lot": 9, "machine": "old"}',1.0);
INSERT INTO "arm_v2" VALUES(6,6,'5_0','{"x": 0.7533421013504267, "lot": 7, "machine": "new"}',1.0);
INSERT INTO "arm_v2" VALUES(7,7,'6_0','{"x": 0.7321379464119673, "lot": 7, "machine": "spare"}',1.0);
INSERT INTO "arm_v2" VALUES(8,8,'7_0','{"x": 0.3404420744627714, "lot": 9, "machine": "spare"}',1.0);
INSERT INTO "arm_v2" VALUES(9,9,'8_0','{"x": 0.47510719299316406, "machine": "old", "lot": 7}',1.0);
CREATE TABLE auxiliary_experiments (
	source_experiment_id INTEGER NOT NULL, 
	target_experiment_id INTEGER NOT NULL, 
	purpose VARCHAR(255) NOT NULL, 
	is_active BOOLEAN NOT NULL, 
	properties TEXT, 
	time INTEGER NOT NULL, 
	PRIMARY KEY (source_experiment_id, target_experiment_id, purpose), 
	FOREIGN KEY(source_experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(target_experiment_id) REFERENCES experiment_v2 (id)
);
CREATE TABLE data_v2 (
	id INTEGER NOT NULL, 
	data_json TEXT(4294967295) NOT NULL, 
	description VARCHAR(255), 
	experiment_id INTEGER, 
	time_created BIGINT NOT NULL, 
	trial_index INTEGER, 
	generation_strategy_id INTEGER, 
	structure_metadata_json TEXT(4294967295), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generation_strategy_id) REFERENCES generation_strategy (id)
);
INSERT INTO "data_v2" VALUES(9,'{"trial_index":{"0":0},"arm_name":{"0":"0_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.584107193},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,0,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":0},\"arm_name\":{\"0\":\"0_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.584107193},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(10,'{"trial_index":{"0":1},"arm_name":{"0":"1_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.592614061},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,1,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":1},\"arm_name\":{\"0\":\"1_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.592614061},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(11,'{"trial_index":{"0":2},"arm_name":{"0":"2_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":1.0381017264},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,2,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":2},\"arm_name\":{\"0\":\"2_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":1.0381017264},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(12,'{"trial_index":{"0":3},"arm_name":{"0":"3_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.0371632454},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,3,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":3},\"arm_name\":{\"0\":\"3_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.0371632454},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(13,'{"trial_index":{"0":4},"arm_name":{"0":"4_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.283092615},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,4,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":4},\"arm_name\":{\"0\":\"4_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.283092615},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(14,'{"trial_index":{"0":5},"arm_name":{"0":"5_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.7603421014},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,5,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":5},\"arm_name\":{\"0\":\"5_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.7603421014},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(15,'{"trial_index":{"0":6},"arm_name":{"0":"6_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.7591379464},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,6,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":6},\"arm_name\":{\"0\":\"6_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.7591379464},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(16,'{"trial_index":{"0":7},"arm_name":{"0":"7_0"},"metric_name":{"0":"y"},"metric_signature":{"0":"y"},"mean":{"0":0.3694420745},"sem":{"0":null},"step":{"0":null}}',NULL,1,0,7,NULL,'{"df": {"__type": "DataFrame", "value": "{\"trial_index\":{\"0\":7},\"arm_name\":{\"0\":\"7_0\"},\"metric_name\":{\"0\":\"y\"},\"metric_signature\":{\"0\":\"y\"},\"mean\":{\"0\":0.3694420745},\"sem\":{\"0\":null},\"step\":{\"0\":null}}"}}');
INSERT INTO "data_v2" VALUES(17,'{"sem":{},"mean":{},"arm_name":{},"metric_name":{},"trial_index":{},"metric_signature":{}}',NULL,1,0,8,NULL,'{"df": {"__type": "DataFrame", "value": "{\"sem\":{},\"mean\":{},\"arm_name\":{},\"metric_name\":{},\"trial_index\":{},\"metric_signature\":{}}"}}');
CREATE TABLE experiment_v2 (
	description VARCHAR(255), 
	experiment_type INTEGER, 
	id INTEGER NOT NULL, 
	is_test BOOLEAN NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	properties TEXT, 
	status_quo_name VARCHAR(100), 
	status_quo_parameters TEXT, 
	time_created INTEGER NOT NULL, 
	status SMALLINT, 
	default_trial_type VARCHAR(100), 
	default_data_type SMALLINT, 
	auxiliary_experiments_by_purpose TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "experiment_v2" VALUES(NULL,NULL,1,0,'experiment','{"owners": [null]}',NULL,NULL,1797834054,NULL,NULL,1,'{}');
CREATE TABLE generation_strategy (
	id INTEGER NOT NULL, 
	name VARCHAR(100) NOT NULL, 
	steps VARCHAR(4096) NOT NULL, 
	curr_index INTEGER, 
	experiment_id INTEGER, 
	nodes VARCHAR(4096), 
	curr_node_name VARCHAR(100), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id)
);
INSERT INTO "generation_strategy" VALUES(1,'Sobol+Stable','[]',-1,1,'[{"__type": "GenerationNode", "name": "Sobol", "generator_specs": [{"__type": "GeneratorSpec", "generator_enum": {"__type": "Generators", "name": "SOBOL"}, "generator_kwargs": {"seed": 0}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}], "best_model_selector": null, "should_deduplicate": false, "transition_criteria": [{"__type": "BotorchStableStart"}], "generation_pausing_criteria": [], "generator_spec_to_gen_from": {"__type": "GeneratorSpec", "generator_enum": {"__type": "Generators", "name": "SOBOL"}, "generator_kwargs": {"seed": 0}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}, "previous_node_name": null, "trial_type": null, "suggested_experiment_status": {"__type": "ExperimentStatus", "name": "INITIALIZATION"}, "input_constructors": {}}, {"__type": "GenerationNode", "name": "Stable", "generator_specs": [{"__type": "GeneratorSpec", "generator_enum": {"__type": "BotorchStableGenerators", "name": "STABLE"}, "generator_kwargs": {"settings": {"__type": "botorch_stable.ax.Settings", "format": 5, "max_change": null, "radius": {"x": 0.02}, "shape": "ball", "side": "both", "acquisition": "LogEISG", "beta": null, "n_initial": 8, "seed": 0, "budget": null, "exact_inputs": true, "limits": {"y": [null, 0.8]}, "environment": {"machine": "new"}, "coverage": 1.0, "offsets": null, "stop_within": null, "correlation": null, "scatter": null, "levels": {"machine": ["old", "new"], "lot": [[7, 0.25], [9, 0.75]]}}}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}], "best_model_selector": null, "should_deduplicate": false, "transition_criteria": [], "generation_pausing_criteria": [], "generator_spec_to_gen_from": {"__type": "GeneratorSpec", "generator_enum": {"__type": "BotorchStableGenerators", "name": "STABLE"}, "generator_kwargs": {"settings": {"__type": "botorch_stable.ax.Settings", "format": 5, "max_change": null, "radius": {"x": 0.02}, "shape": "ball", "side": "both", "acquisition": "LogEISG", "beta": null, "n_initial": 8, "seed": 0, "budget": null, "exact_inputs": true, "limits": {"y": [null, 0.8]}, "environment": {"machine": "new"}, "coverage": 1.0, "offsets": null, "stop_within": null, "correlation": null, "scatter": null, "levels": {"machine": ["old", "new"], "lot": [[7, 0.25], [9, 0.75]]}}}, "generator_gen_kwargs": {}, "cv_kwargs": {}, "generator_key_override": null}, "previous_node_name": "Sobol", "trial_type": null, "suggested_experiment_status": {"__type": "ExperimentStatus", "name": "OPTIMIZATION"}, "input_constructors": {}}]','Stable');
CREATE TABLE generator_run_v2 (
	best_arm_name VARCHAR(100), 
	best_arm_parameters TEXT, 
	best_arm_predictions VARCHAR(4096), 
	generator_run_type INTEGER, 
	id INTEGER NOT NULL, 
	"index" INTEGER, 
	model_predictions VARCHAR(4096), 
	time_created INTEGER NOT NULL, 
	trial_id INTEGER, 
	weight FLOAT, 
	fit_time FLOAT, 
	gen_time FLOAT, 
	model_key VARCHAR(100), 
	model_kwargs TEXT, 
	bridge_kwargs TEXT, 
	gen_metadata TEXT, 
	model_state_after_gen TEXT, 
	generation_strategy_id INTEGER, 
	candidate_metadata_by_arm_signature TEXT, 
	generation_node_name VARCHAR(100), 
	suggested_experiment_status SMALLINT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(trial_id) REFERENCES trial_v2 (id), 
	FOREIGN KEY(generation_strategy_id) REFERENCES generation_strategy (id)
);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,1,NULL,NULL,1797834055,1,NULL,2.55500750008650356903e-02,4.58404299934045411646e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 1}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,2,NULL,NULL,1797834055,2,NULL,0.0,0.00148237000030349,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 2}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,3,NULL,NULL,1797834055,3,NULL,0.0,4.81468500038317870348e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 3}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,4,NULL,NULL,1797834055,4,NULL,0.0,1.49522900028387084603e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 4}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,5,NULL,NULL,1797834055,5,NULL,0.0,1.58989999908953905105e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 5}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,6,NULL,NULL,1797834055,6,NULL,0.0,1.28195199977199081331e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 6}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,7,NULL,NULL,1797834055,7,NULL,0.0,1.33924700094212312251e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 7}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES(NULL,NULL,NULL,NULL,8,NULL,NULL,1797834055,8,NULL,0.0,1.72865499916952103376e-03,'Sobol','{"deduplicate": true, "seed": 0, "init_position": 0, "scramble": true, "fallback_to_sample_polytope": false, "polytope_sampler_kwargs": null}','{"transforms": [{"__type": "Type[Transform]", "transform_type": "RemoveFixed"}, {"__type": "Type[Transform]", "transform_type": "OrderedChoiceToIntegerRange"}, {"__type": "Type[Transform]", "transform_type": "OneHot"}, {"__type": "Type[Transform]", "transform_type": "IntToFloat"}, {"__type": "Type[Transform]", "transform_type": "Log"}, {"__type": "Type[Transform]", "transform_type": "Logit"}, {"__type": "Type[Transform]", "transform_type": "UnitX"}], "transform_configs": null, "optimization_config": null, "fit_tracking_metrics": true, "fit_on_init": true, "data_loader_config": null}','{}','{"seed": 0, "init_position": 8}',1,NULL,'Sobol',1);
INSERT INTO "generator_run_v2" VALUES('3_0','{"x": 0.008163245394825935, "lot": 9, "machine": "spare"}','[{"y": 0.0372498631349063}, {"y": {"y": 9.889904847726453e-06}}]',NULL,9,NULL,'[{"y": [0.6589735887539806]}, {"y": {"y": [0.029913477493657938]}}]',1797834057,9,NULL,3.05597079986910102888e-02,4.95477149997896049171e-02,'BoTorchStable','{"settings": {"__type": "botorch_stable.ax.Settings", "format": 5, "max_change": null, "radius": {"x": 0.02}, "shape": "ball", "side": "both", "acquisition": "LogEISG", "beta": null, "n_initial": 8, "seed": 0, "budget": null, "exact_inputs": true, "limits": {"y": [null, 0.8]}, "environment": {"machine": "new"}, "coverage": 1.0, "offsets": null, "stop_within": null, "correlation": null, "scatter": null, "levels": {"machine": ["old", "new"], "lot": [[7, 0.25], [9, 0.75]]}}}','{}','{}','{}',1,NULL,'Stable',2);
CREATE TABLE metric_v2 (
	experiment_id INTEGER, 
	generator_run_id INTEGER, 
	id INTEGER NOT NULL, 
	lower_is_better BOOLEAN, 
	intent VARCHAR(100) NOT NULL, 
	metric_type INTEGER NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	properties TEXT, 
	signature VARCHAR(255) NOT NULL, 
	minimize BOOLEAN, 
	op SMALLINT, 
	bound FLOAT, 
	relative BOOLEAN, 
	trial_type VARCHAR(100), 
	canonical_name VARCHAR(100), 
	scalarized_objective_id INTEGER, 
	scalarized_objective_weight FLOAT, 
	scalarized_outcome_constraint_id INTEGER, 
	scalarized_outcome_constraint_weight FLOAT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id), 
	FOREIGN KEY(scalarized_objective_id) REFERENCES metric_v2 (id), 
	FOREIGN KEY(scalarized_outcome_constraint_id) REFERENCES metric_v2 (id)
);
INSERT INTO "metric_v2" VALUES(1,NULL,2,0,'objective',8,'y','{"name": "y", "lower_is_better": false, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,1,35,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,2,36,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,3,37,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,4,38,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,5,39,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,6,40,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,7,41,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,8,42,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "metric_v2" VALUES(NULL,9,44,NULL,'objective',0,'y','{"name": "y", "lower_is_better": null, "properties": {}, "signature_override": null}','y',0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL);
CREATE TABLE parameter_constraint_v2 (
	bound FLOAT NOT NULL, 
	constraint_dict VARCHAR(4096) NOT NULL, 
	experiment_id INTEGER, 
	id INTEGER NOT NULL, 
	generator_run_id INTEGER, 
	type SMALLINT NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id)
);
CREATE TABLE parameter_v2 (
	domain_type SMALLINT NOT NULL, 
	experiment_id INTEGER, 
	id INTEGER NOT NULL, 
	generator_run_id INTEGER, 
	name VARCHAR(100) NOT NULL, 
	parameter_type SMALLINT NOT NULL, 
	is_fidelity BOOLEAN, 
	target_value VARCHAR(4096), 
	backfill_value VARCHAR(4096), 
	default_value VARCHAR(4096), 
	digits INTEGER, 
	step_size FLOAT, 
	log_scale BOOLEAN, 
	lower FLOAT, 
	upper FLOAT, 
	choice_values VARCHAR(4096), 
	is_ordered BOOLEAN, 
	is_task BOOLEAN, 
	dependents VARCHAR(4096), 
	fixed_value VARCHAR(4096), 
	expression_str VARCHAR(4294967295), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(generator_run_id) REFERENCES generator_run_v2 (id)
);
INSERT INTO "parameter_v2" VALUES(1,1,1,NULL,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,1,2,NULL,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,1,3,NULL,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,4,1,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,5,1,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,6,1,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,7,2,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,8,2,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,9,2,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,10,3,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,11,3,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,12,3,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,13,4,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,14,4,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,15,4,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,16,5,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,17,5,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,18,5,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,19,6,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,20,6,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,21,6,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,22,7,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,23,7,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,24,7,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,25,8,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,26,8,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,27,8,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(1,NULL,28,9,'x',2,0,NULL,NULL,NULL,NULL,NULL,0,0.0,1.0,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,29,9,'machine',3,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'["old", "new", "spare"]',0,0,NULL,NULL,NULL);
INSERT INTO "parameter_v2" VALUES(2,NULL,30,9,'lot',1,0,NULL,NULL,NULL,NULL,NULL,0,NULL,NULL,'[7, 9]',1,0,NULL,NULL,NULL);
CREATE TABLE runner (
	id INTEGER NOT NULL, 
	experiment_id INTEGER, 
	properties TEXT(4294967295), 
	runner_type INTEGER NOT NULL, 
	trial_id INTEGER, 
	trial_type VARCHAR(100), 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id), 
	FOREIGN KEY(trial_id) REFERENCES trial_v2 (id)
);
CREATE TABLE trial_v2 (
	abandoned_reason VARCHAR(100), 
	failed_reason VARCHAR(100), 
	deployed_name VARCHAR(100), 
	experiment_id INTEGER NOT NULL, 
	id INTEGER NOT NULL, 
	"index" INTEGER NOT NULL, 
	is_batched BOOLEAN NOT NULL, 
	num_arms_created INTEGER NOT NULL, 
	ttl_seconds INTEGER, 
	run_metadata TEXT(4294967295), 
	stop_metadata TEXT, 
	status SMALLINT NOT NULL, 
	status_quo_name VARCHAR(100), 
	time_completed INTEGER, 
	time_created INTEGER NOT NULL, 
	time_staged INTEGER, 
	time_run_started INTEGER, 
	trial_type VARCHAR(100), 
	properties TEXT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(experiment_id) REFERENCES experiment_v2 (id)
);
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,1,0,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,2,1,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,3,2,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,4,3,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,5,4,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,6,5,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,7,6,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,8,7,0,1,NULL,'{}','{}',3,NULL,1797834056,1797834055,NULL,1797834055,NULL,'{}');
INSERT INTO "trial_v2" VALUES(NULL,NULL,NULL,1,9,8,0,1,NULL,'{}','{}',4,NULL,NULL,1797834057,NULL,1797834057,NULL,'{}');
CREATE INDEX ix_trial_v2_index ON trial_v2 ("index");
COMMIT;
